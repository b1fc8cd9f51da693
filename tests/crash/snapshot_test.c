/*
 * Power cuts while snapshots are taken, deleted, received and rolled back to, among all the other
 * operations. Each state must have every snapshot exactly, and is then emptied to look for leaks.
 *
 * Random workloads run, from CRASH_SEED upwards, until CRASH_STATES states have been tried.
 */
#include "tests/crash/verify.h"
#include "tests/crash/workload.h"
#include "tests/support/leaks.h"
#include "tests/support/test.h"
#include "util/macros.h"

#include <inttypes.h>
#include <stdio.h>

#define PAGE FS_PAGE_SIZE
#define STEPS 300
#define USED_SLOTS 8
#define USUAL_SIZE (48 * PAGE)

#define RUN(workload, ...) run_surely((workload), &(struct operation){.kind = __VA_ARGS__})

enum slot {
    A,
    B,
    C,
    D,
};

static const struct operation growth = {.kind = OP_GROW, .offset = 3 * JOURNAL_MIN_SIZE};

/* ---- Commits between updates, which another thread could make at any time ---- */

#define CHECKPOINT_ONE_IN 8 /* of those commits */

static unsigned commit_one_in; /* of the updates, or 0 */
static uint64_t commit_random;

/* NOLINTBEGIN(bugprone-reserved-identifier) */
typeof(journal_begin) __real_journal_begin, __wrap_journal_begin;

int __wrap_journal_begin(struct journal *journal, enum journal_claim claim,
                         struct journal_update **update)
{
    if (commit_one_in && random_one_in(&commit_random, commit_one_in))
        assert_ok(random_one_in(&commit_random, CHECKPOINT_ONE_IN) ? journal_checkpoint(journal)
                                                                   : journal_commit(journal));
    return __real_journal_begin(journal, claim, update);
}
/* NOLINTEND(bugprone-reserved-identifier) */

/* ---- Steps ---- */

static void begin(struct workload *workload, uint64_t seed)
{
    snprintf(workload->title, sizeof(workload->title), "CRASH_SEED=%" PRIu64, seed);
    workload_renew(workload);

    struct rig *rig = workload->rig;
    rig->dismantle = leaks_find;
    rig->reads_first = rig->settles = true;
    rig->fsck_one_in = (unsigned)test_setting("CRASH_FSCK_ONE_IN", 1);
    rig->one_in = (unsigned)test_setting("CRASH_ONE_IN", 2);
    rig->tries = 0;
    commit_one_in = 0;
    commit_random = seed;
    workload_begin(workload, seed);
    workload_run(workload, &growth);
}

static void start_cutting(struct workload *workload, unsigned commit_share)
{
    workload->rig->tries = (unsigned)test_setting("CRASH_TRIES", 1);
    commit_one_in = commit_share;
}

static void run_surely(struct workload *workload, const struct operation *operation)
{
    assert_true(operation_applies(operation, &workload->model));
    workload_run(workload, operation);
    assert_int_equal(workload->refusals, 0);
}

static void check_visible(struct workload *workload)
{
    struct rig *rig = workload->rig;

    workload_require(workload, verify_visible(&workload->model, rig->fs, &rig->error), "reading");
}

static void roll_back(struct workload *workload, unsigned snapshot,
                      void (*ending)(struct workload *))
{
    check_visible(workload);
    ending(workload);
    workload_roll_back(workload, snapshot);
    workload_recover(workload);
}

/* Gives a file more extents than one update of a truncation or a prune deals with. */
static void fragment(struct workload *workload, unsigned slot)
{
    unsigned tries = workload->rig->tries;
    unsigned commit_share = commit_one_in;

    workload->rig->tries = commit_one_in = 0;
    workload_run(workload,
                 &(struct operation){.kind = OP_WRITE, .slot = slot, .length = MODEL_FILE_SIZE});
    workload_run(workload, &(struct operation){.kind = OP_FSYNC, .slot = slot});
    for (uint64_t offset = 0; offset < MODEL_FILE_SIZE; offset += 2 * PAGE)
        workload_run(
            workload,
            &(struct operation){.kind = OP_PUNCH, .slot = slot, .offset = offset, .length = PAGE});
    workload->rig->tries = tries;
    commit_one_in = commit_share;
}

static void finish(struct workload *workload)
{
    check_visible(workload);
    workload_unmount(workload);
    workload_require(workload, rig_audit(workload->rig), "audit");
}

/* ---- Scripts ---- */

/* Leaves snapshots a, b and c, with streams: all of a, and the changes to each of the others. */
static void make_three(struct workload *workload)
{
    RUN(workload, OP_CREATE, .slot = A);
    RUN(workload, OP_WRITE, .slot = A, .length = 20 * PAGE + 100);
    RUN(workload, OP_CREATE, .slot = B);
    RUN(workload, OP_TOGGLE_ATOMIC, .slot = B);
    RUN(workload, OP_CLONE, .slot = B, .other = A, .length = 8 * PAGE);
    RUN(workload, OP_FSYNC, .slot = B);
    RUN(workload, OP_WRITE, .slot = B, .offset = PAGE + 1, .length = 9 * PAGE);
    RUN(workload, OP_CREATE, .slot = C);
    RUN(workload, OP_WRITE, .slot = C, .length = 60);
    RUN(workload, OP_TAG, .slot = C, .length = 500);
    RUN(workload, OP_SNAPSHOT, .slot = A);

    RUN(workload, OP_FSYNC, .slot = B);
    RUN(workload, OP_PUNCH, .slot = A, .offset = 2 * PAGE + 7, .length = 3 * PAGE);
    RUN(workload, OP_FALLOCATE, .slot = A, .offset = 18 * PAGE, .length = 8 * PAGE);
    RUN(workload, OP_REMOVE_OPEN, .slot = C);
    RUN(workload, OP_LINK, .slot = D, .other = A);
    RUN(workload, OP_WRITE, .slot = A, .offset = 9 * PAGE, .length = PAGE);
    RUN(workload, OP_BEGIN, .slot = A);
    RUN(workload, OP_TRUNCATE, .slot = A, .offset = 7 * PAGE + 5);
    RUN(workload, OP_SNAPSHOT, .slot = B);

    RUN(workload, OP_FSYNC, .slot = A);
    RUN(workload, OP_RENAME, .slot = B, .other = D);
    RUN(workload, OP_MKDIR, .slot = C);
    RUN(workload, OP_TAG, .slot = A);
    RUN(workload, OP_SNAPSHOT, .slot = C);

    RUN(workload, OP_WRITE, .slot = A, .offset = 100, .length = 12 * PAGE);
    RUN(workload, OP_REMOVE, .slot = D);
    RUN(workload, OP_SEND, .slot = A);
    RUN(workload, OP_SEND_CHANGES, .slot = B, .other = A);
    RUN(workload, OP_SEND_CHANGES, .slot = C, .other = B);
}

static void taking_is_whole_or_absent(void **state)
{
    struct workload *workload = *state;

    begin(workload, test_setting("CRASH_SEED", 1));
    start_cutting(workload, 0);
    make_three(workload);
    finish(workload);
    assert_true(workload->rig->states_in[IN_SNAPSHOT] > 0);
}

static void deleting_any_one_keeps_the_others(void **state)
{
    struct workload *workload = *state;

    for (unsigned first = A; first <= C; first++) {
        begin(workload, test_setting("CRASH_SEED", 1) + first);
        make_three(workload);
        start_cutting(workload, 1);
        for (unsigned i = 0; i <= C; i++)
            RUN(workload, OP_DELETE_SNAPSHOT, .slot = (first + i) % (C + 1));
        finish(workload);
    }
    assert_true(workload->rig->states_in[IN_DELETE] > 0);
}

static void a_rollback_leaves_the_old_tree_or_the_new(void **state)
{
    struct workload *workload = *state;

    begin(workload, test_setting("CRASH_SEED", 1));
    make_three(workload);
    start_cutting(workload, 1);
    roll_back(workload, C, workload_kill);
    RUN(workload, OP_REMOVE_OPEN, .slot = A);
    roll_back(workload, A, workload_unmount);
    finish(workload);
    assert_true(workload->rig->states_in[IN_ROLLBACK] > 0);
}

static void a_receive_is_whole_or_absent(void **state)
{
    struct workload *workload = *state;

    begin(workload, test_setting("CRASH_SEED", 1));
    make_three(workload);
    RUN(workload, OP_DELETE_SNAPSHOT, .slot = B);
    RUN(workload, OP_DELETE_SNAPSHOT, .slot = C);
    start_cutting(workload, 2);
    RUN(workload, OP_RECEIVE, .slot = B); /* on top of a local one */
    RUN(workload, OP_DELETE_SNAPSHOT, .slot = A);
    RUN(workload, OP_DELETE_SNAPSHOT, .slot = B);
    RUN(workload, OP_RECEIVE, .slot = A);
    RUN(workload, OP_RECEIVE_PART, .slot = B);
    RUN(workload, OP_RECEIVE, .slot = B);
    RUN(workload, OP_RECEIVE, .slot = C);
    RUN(workload, OP_SNAPSHOT, .slot = D);
    roll_back(workload, B, workload_cut_power);
    RUN(workload, OP_WRITE, .slot = A, .length = 3 * PAGE);
    roll_back(workload, D, workload_unmount);
    finish(workload);
    assert_true(workload->rig->states_in[IN_RECEIVE] > 0);
}

static void work_in_many_steps_is_never_seen_half_done(void **state)
{
    struct workload *workload = *state;

    begin(workload, test_setting("CRASH_SEED", 1));
    RUN(workload, OP_CREATE, .slot = A);
    fragment(workload, A);
    RUN(workload, OP_SNAPSHOT, .slot = A);
    start_cutting(workload, 1);
    RUN(workload, OP_TRUNCATE, .slot = A, .offset = PAGE + 9);
    roll_back(workload, A, workload_kill);
    RUN(workload, OP_REMOVE, .slot = A);
    RUN(workload, OP_SYNC);
    RUN(workload, OP_DELETE_SNAPSHOT, .slot = A);
    finish(workload);
}

static void pages_that_a_transaction_has_swapped_are_in_no_snapshot(void **state)
{
    struct workload *workload = *state;
    struct fs_stats stats;

    begin(workload, test_setting("CRASH_SEED", 1));
    for (unsigned slot = A; slot <= D; slot++) {
        RUN(workload, OP_CREATE, .slot = slot);
        RUN(workload, OP_WRITE, .slot = slot, .length = 3 * PAGE);
        RUN(workload, OP_BEGIN, .slot = slot);
        RUN(workload, OP_WRITE, .slot = slot, .length = MODEL_FILE_SIZE);
    }
    fs_get_stats(workload->rig->fs, &stats);
    assert_true(stats.pages_swapped > 0);
    start_cutting(workload, 0);
    RUN(workload, OP_SNAPSHOT, .slot = A);
    RUN(workload, OP_FSYNC, .slot = A);
    RUN(workload, OP_DISCARD, .slot = B);
    RUN(workload, OP_SNAPSHOT, .slot = B);
    roll_back(workload, A, workload_kill);
    finish(workload);
}

/* ---- Random workloads ---- */

static const unsigned weights[OPERATION_KINDS] = {
    [OP_CREATE] = 12,       [OP_MKDIR] = 1,         [OP_LINK] = 3,
    [OP_REMOVE] = 3,        [OP_REMOVE_OPEN] = 2,   [OP_RENAME] = 3,
    [OP_EXCHANGE] = 2,      [OP_TAG] = 4,           [OP_WRITE] = 30,
    [OP_TRUNCATE] = 6,      [OP_PUNCH] = 6,         [OP_ZERO] = 2,
    [OP_FALLOCATE] = 4,     [OP_CLONE] = 10,        [OP_TOGGLE_COMPRESS] = 2,
    [OP_TOGGLE_ATOMIC] = 2, [OP_DISCARD] = 4,       [OP_CLOSE] = 3,
    [OP_FSYNC] = 6,         [OP_SYNC_RANGE] = 2,    [OP_SYNC] = 1,
    [OP_COMMIT] = 1,        [OP_CHECKPOINT] = 2,    [OP_CLEAN] = 2,
    [OP_BEGIN] = 4,         [OP_SNAPSHOT] = 12,     [OP_DELETE_SNAPSHOT] = 14,
    [OP_SEND] = 5,          [OP_SEND_CHANGES] = 40, [OP_RECEIVE] = 20,
    [OP_RECEIVE_PART] = 5,  [OP_SHRINK] = 1,
};

static struct operation pick_operation(uint64_t *random)
{
    static const uint64_t scales[] = {100, PAGE, 4 * PAGE, 24 * PAGE};
    struct operation operation = {.kind = operation_pick(random, weights)};
    unsigned slots = operation.kind >= OP_SNAPSHOT ? MODEL_SNAPSHOTS : USED_SLOTS;
    uint64_t unit = random_one_in(random, 2) ? PAGE : 1;

    operation.slot = (unsigned)random_below(random, slots);
    operation.other = (unsigned)random_below(random, slots);
    operation.length = 1 + random_below(random, scales[random_below(random, ARRAY_COUNT(scales))]);
    operation.length = align_up(operation.length, unit);
    if (!random_one_in(random, 4))
        operation.offset = align_down(random_below(random, USUAL_SIZE - operation.length), unit);
    operation.source = align_down(random_below(random, USUAL_SIZE / 2), PAGE);
    operation.source += random_one_in(random, 4) ? 1 : operation.offset % PAGE;
    operation.compressible = random_one_in(random, 3);
    return operation;
}

static void restart(struct workload *workload, uint64_t *random)
{
    static void (*const endings[])(struct workload *) = {workload_unmount, workload_kill,
                                                         workload_cut_power};
    void (*ending)(struct workload *) = endings[random_below(random, ARRAY_COUNT(endings))];
    unsigned snapshot = (unsigned)random_below(random, MODEL_SNAPSHOTS);

    if (workload->model.snapshots[snapshot].picture) {
        roll_back(workload, snapshot, ending);
        return;
    }
    check_visible(workload);
    ending(workload);
    workload_recover(workload);
}

static void random_workloads_survive(void **state)
{
    struct workload *workload = *state;
    uint64_t states = test_setting("CRASH_STATES", 60);
    uint64_t first = test_setting("CRASH_SEED", 1);
    uint64_t seed = first;

    for (; workload->rig->states < states; seed++) {
        uint64_t random = ~seed;

        begin(workload, seed);
        start_cutting(workload, seed % 3 * 2);
        for (unsigned step = 0; step < STEPS && workload->rig->states < states; step++) {
            struct operation operation = pick_operation(&random);

            workload_run(workload, &operation);
            if (operation.kind == OP_SHRINK)
                workload_run(workload, &growth);
            if (random_one_in(&random, 40))
                restart(workload, &random);
            if (random_one_in(&random, 2 * STEPS))
                fragment(workload, (unsigned)random_below(&random, USED_SLOTS));
        }
        finish(workload);
    }
    print_message("%" PRIu64 " workloads\n", seed - first);
}

static int report_and_tear_down(void **state)
{
    const struct workload *workload = *state;

    rig_print_counts(workload->rig);
    return workload_teardown(state);
}

#define snapshot_test(function)                                                                    \
    cmocka_unit_test_setup_teardown(function, workload_setup, report_and_tear_down)

int main(void)
{
    const struct CMUnitTest tests[] = {
        snapshot_test(taking_is_whole_or_absent),
        snapshot_test(deleting_any_one_keeps_the_others),
        snapshot_test(a_rollback_leaves_the_old_tree_or_the_new),
        snapshot_test(work_in_many_steps_is_never_seen_half_done),
        snapshot_test(pages_that_a_transaction_has_swapped_are_in_no_snapshot),
        snapshot_test(a_receive_is_whole_or_absent),
        snapshot_test(random_workloads_survive),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
