/*
 * Long random workloads on a small volume that is nearly full, so that power cuts fall within
 * cleaning, checkpoints and the reuse of segments. The workload itself is killed, and loses power,
 * from time to time, and carries on with what survived.
 *
 * Workloads run, from CRASH_SEED upwards, until CRASH_STATES states have been tried. With
 * CRASH_THREADS=1 the background threads run too, and a seed no longer repeats exactly. Every
 * fourth seed has format 1.
 */
#include "tests/crash/verify.h"
#include "tests/crash/workload.h"
#include "tests/support/test.h"
#include "util/macros.h"

#include <inttypes.h>
#include <stdio.h>

#define PAGE FS_PAGE_SIZE
#define STEPS 600
#define FILL_SIZE (MODEL_FILE_SIZE / 2)

static const unsigned weights[OPERATION_KINDS] = {
    [OP_CREATE] = 12,       [OP_MKDIR] = 1,       [OP_LINK] = 2,
    [OP_REMOVE] = 2,        [OP_REMOVE_OPEN] = 1, [OP_RENAME] = 3,
    [OP_EXCHANGE] = 1,      [OP_TAG] = 2,         [OP_WRITE] = 60,
    [OP_TRUNCATE] = 4,      [OP_PUNCH] = 4,       [OP_ZERO] = 2,
    [OP_FALLOCATE] = 3,     [OP_CLONE] = 8,       [OP_TOGGLE_COMPRESS] = 2,
    [OP_TOGGLE_ATOMIC] = 2, [OP_DISCARD] = 4,     [OP_CLOSE] = 3,
    [OP_FSYNC] = 10,        [OP_SYNC_RANGE] = 4,  [OP_SYNC] = 2,
    [OP_COMMIT] = 2,        [OP_CHECKPOINT] = 2,  [OP_CLEAN] = 3,
    [OP_SHRINK] = 2,
};

static struct operation pick_operation(uint64_t *random)
{
    static const uint64_t scales[] = {PAGE, 4 * PAGE, 40 * PAGE, 160 * PAGE};
    struct operation operation = {.kind = operation_pick(random, weights)};
    uint64_t unit = random_one_in(random, 2) ? PAGE : 1;

    operation.slot = (unsigned)random_below(random, MODEL_SLOTS);
    operation.other = (unsigned)random_below(random, MODEL_SLOTS);
    operation.length = 1 + random_below(random, scales[random_below(random, ARRAY_COUNT(scales))]);
    operation.length = align_up(operation.length, unit);
    operation.offset = align_down(random_below(random, MODEL_FILE_SIZE - operation.length), unit);
    operation.source = align_down(random_below(random, FILL_SIZE), PAGE);
    operation.source += random_one_in(random, 4) ? 1 : operation.offset % PAGE;
    operation.compressible = random_one_in(random, 3);
    return operation;
}

static void fill(struct workload *workload)
{
    uint64_t refusals = workload->refusals;

    for (unsigned slot = 0; slot < MODEL_SLOTS && workload->refusals == refusals; slot++) {
        workload_run(workload, &(struct operation){.kind = OP_CREATE, .slot = slot});
        workload_run(workload,
                     &(struct operation){.kind = OP_WRITE, .slot = slot, .length = FILL_SIZE});
    }
    workload_run(workload, &(struct operation){.kind = OP_SYNC});
}

static void restart(struct workload *workload, uint64_t *random)
{
    static void (*const endings[])(struct workload *) = {workload_unmount, workload_kill,
                                                         workload_cut_power, workload_cut_power};
    struct rig *rig = workload->rig;

    workload_require(workload, verify_visible(&workload->model, rig->fs, &rig->error), "reading");
    endings[random_below(random, ARRAY_COUNT(endings))](workload);
    rig->options.no_pool = random_one_in(random, 4);
    workload_recover(workload);
}

static void run_seeded(struct workload *workload, uint64_t seed)
{
    uint64_t random = ~seed;

    snprintf(workload->title, sizeof(workload->title), "CRASH_SEED=%" PRIu64, seed);
    workload->format = seed % 4 == 0 ? 1 : 0;
    workload_renew(workload);
    struct rig *rig = workload->rig;
    rig->options.journal.manual = !test_setting("CRASH_THREADS", 0);
    rig->options.flush_ms = 20;
    rig->settles = true;
    rig->tries = 0;
    workload_begin(workload, seed);
    fill(workload);
    rig->tries = (unsigned)test_setting("CRASH_TRIES", 1);
    rig->one_in = (unsigned)test_setting("CRASH_ONE_IN", 3);
    for (unsigned step = 0; step < STEPS; step++) {
        struct operation operation = pick_operation(&random);

        if (step >= STEPS / 2 && step % (STEPS / 8) == 0)
            operation = (struct operation){.kind = OP_GROW, .offset = JOURNAL_MIN_SIZE + 4 * MIB};
        workload_run(workload, &operation);
        if (random_one_in(&random, 60))
            restart(workload, &random);
    }
    workload_unmount(workload);
    workload_require(workload, rig_audit(rig), "audit");
}

static void long_workloads_survive(void **state)
{
    struct workload *workload = *state;
    uint64_t first = test_setting("CRASH_SEED", 1);
    uint64_t seed = first;

    while (workload->rig->states < test_setting("CRASH_STATES", 60))
        run_seeded(workload, seed++);
    print_message("%" PRIu64 " workloads; %" PRIu64 " operations found the volume full\n",
                  seed - first, workload->refusals);
    rig_print_counts(workload->rig);
    assert_true(workload->refusals > 0);
}

int main(void)
{
    const struct CMUnitTest tests[] = {workload_test(long_workloads_survive)};

    return cmocka_run_group_tests(tests, NULL, NULL);
}
