/*
 * Every workload of up to three operations from a small set, with power cuts in its last operation
 * and in the unmount after it. The earlier operations were the last ones of shorter workloads.
 *
 * CRASH_STRIDE=1 runs them all; otherwise the longer ones are sampled.
 */
#include "journal/inspect.h"
#include "tests/crash/workload.h"
#include "tests/support/test.h"
#include "util/macros.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>

#define PAGE FS_PAGE_SIZE
#define LONGEST 3

enum slot {
    A,
    B,
    C
};

static const struct operation start[] = {
    {.kind = OP_CREATE, .slot = A},
    {.kind = OP_WRITE, .slot = A, .length = 4 * PAGE + 1000},
    {.kind = OP_SYNC},
    {.kind = OP_CHECKPOINT},
    {.kind = OP_CREATE, .slot = B},
    {.kind = OP_TOGGLE_COMPRESS, .slot = B},
    {.kind = OP_WRITE, .slot = B, .length = 6 * PAGE, .compressible = true},
    {.kind = OP_SYNC},
};

static const struct operation choices[] = {
    {.kind = OP_WRITE, .slot = A, .offset = PAGE - 100, .length = 2 * PAGE},
    {.kind = OP_WRITE, .slot = A, .offset = 4 * PAGE + 1000, .length = 3 * PAGE},
    {.kind = OP_WRITE, .slot = B, .offset = PAGE, .length = 3 * PAGE, .compressible = true},
    {.kind = OP_TRUNCATE, .slot = A, .offset = PAGE + 500},
    {.kind = OP_PUNCH, .slot = A, .offset = 2000, .length = 2 * PAGE},
    {.kind = OP_FALLOCATE, .slot = A, .offset = PAGE, .length = 8 * PAGE},
    {.kind = OP_CLONE, .slot = B, .other = A, .offset = 2 * PAGE, .length = 5 * PAGE},
    {.kind = OP_CREATE, .slot = C},
    {.kind = OP_LINK, .slot = C, .other = A},
    {.kind = OP_RENAME, .slot = A, .other = B},
    {.kind = OP_REMOVE_OPEN, .slot = A},
    {.kind = OP_TOGGLE_ATOMIC, .slot = A},
    {.kind = OP_FSYNC, .slot = A},
    {.kind = OP_FSYNC, .slot = B},
    {.kind = OP_CHECKPOINT},
};

static void begin(struct workload *workload, uint64_t seed)
{
    workload->rig->tries = 0;
    workload_begin(workload, seed);
    for (size_t i = 0; i < ARRAY_COUNT(start); i++)
        workload_run(workload, &start[i]);
}

/* The digits of `number` choose the operations. Returns whether all of them applied. */
static bool run_numbered(struct workload *workload, unsigned length, uint64_t number)
{
    snprintf(workload->title, sizeof(workload->title), "workload %" PRIu64 " of length %u", number,
             length);
    begin(workload, test_setting("CRASH_SEED", 1) << 32 | number);
    for (unsigned i = 1; i <= length; i++, number /= ARRAY_COUNT(choices)) {
        const struct operation *operation = &choices[number % ARRAY_COUNT(choices)];

        if (!operation_applies(operation, &workload->model))
            return false;
        if (i == length)
            workload->rig->tries = (unsigned)test_setting("CRASH_TRIES", 1);
        workload_run(workload, operation);
    }
    workload_unmount(workload);
    return true;
}

/* `strides` samples the workloads of each length, unless CRASH_STRIDE does. */
static void run_all(struct workload *workload, const uint64_t strides[LONGEST], uint64_t states)
{
    uint64_t count = 1;
    uint64_t ran = 0;

    for (unsigned length = 1; length <= LONGEST; length++) {
        uint64_t stride = test_setting("CRASH_STRIDE", strides[length - 1]);

        count *= ARRAY_COUNT(choices);
        for (uint64_t number = 0; number < count; number += stride)
            ran += run_numbered(workload, length, number);
    }
    print_message("%" PRIu64 " workloads, ", ran);
    rig_print_counts(workload->rig);
    assert_true(workload->rig->states >= test_setting("CRASH_STATES", states));
    assert_true(workload->rig->states_in[IN_RECOVERY] > 0);
    workload_require(workload, rig_audit(workload->rig), "audit");
}

static void every_short_workload_survives(void **state)
{
    struct workload *workload = *state;

    run_all(workload, (uint64_t[]){1, 7, 251}, 400);
    assert_int_equal(workload->rig->bare_states, workload->rig->states);
    assert_true(workload->rig->states_in[IN_REBUILD] > 0);
}

static void every_short_workload_survives_in_format_1(void **state)
{
    struct workload *workload = *state;

    workload->format = 1;
    workload_renew(workload);
    run_all(workload, (uint64_t[]){2, 13, 509}, 150);
}

static void a_cut_while_growing_needs_no_repair(void **state)
{
    struct workload *workload = *state;

    begin(workload, 1);
    workload->rig->tries = 32;
    workload->rig->fsck_one_in = 1;
    workload_run(workload, &(struct operation){.kind = OP_GROW, .offset = 2 * JOURNAL_MIN_SIZE});
    assert_true(workload->rig->states > 0);
}

static bool has_segment_past_least_size(struct workload *workload, enum journal_segment_state state)
{
    struct journal_segment segment;

    for (uint64_t i = 0; journal_get_segment(fs_journal(workload->rig->fs), i, &segment) == 0; i++)
        if (segment.state == state && segment.address >= JOURNAL_MIN_SIZE / PAGE)
            return true;
    return false;
}

/* Leaves chunks, the head and the archive in the segments that a shrink gives up. */
static void crowd_the_end(struct workload *workload)
{
    const unsigned end = C + 2 + JOURNAL_MIN_SIZE / MODEL_FILE_SIZE;

    workload_run(workload, &(struct operation){.kind = OP_GROW, .offset = 3 * JOURNAL_MIN_SIZE});
    for (unsigned slot = C; slot < end; slot++) {
        workload_run(workload, &(struct operation){.kind = OP_CREATE, .slot = slot});
        workload_run(workload, &(struct operation){
                                   .kind = OP_WRITE, .slot = slot, .length = MODEL_FILE_SIZE});
        workload_run(workload, &(struct operation){.kind = OP_SYNC});
    }
    for (unsigned i = 0;
         workload->format != 1 && !has_segment_past_least_size(workload, JOURNAL_SEGMENT_ARCHIVE);
         i++) {
        assert_in_range(i, 0, 1000);
        workload_run(workload, &choices[0]);
        workload_run(workload, &(struct operation){.kind = OP_SYNC});
        workload_run(workload, &(struct operation){.kind = OP_CHECKPOINT});
    }
    for (unsigned slot = C; slot < end - 1; slot++)
        workload_run(workload, &(struct operation){.kind = OP_REMOVE, .slot = slot});
    workload_run(workload, &(struct operation){.kind = OP_SYNC});
    workload_run(workload, &choices[1]);
    assert_true(has_segment_past_least_size(workload, JOURNAL_SEGMENT_USED));
    assert_true(has_segment_past_least_size(workload, JOURNAL_SEGMENT_HEAD));
}

static void a_cut_while_shrinking_needs_no_repair(void **state)
{
    struct workload *workload = *state;
    struct journal_info info;

    for (workload->format = 1; workload->format <= 2; workload->format++) {
        workload_renew(workload);
        workload->rig->settles = true;
        begin(workload, test_setting("CRASH_SEED", 1));
        crowd_the_end(workload);
        workload->rig->tries = (unsigned)test_setting("CRASH_TRIES", 2);
        workload->rig->fsck_one_in = 1;
        workload_run(workload, &(struct operation){.kind = OP_SHRINK});
        journal_get_info(fs_journal(workload->rig->fs), &info);
        assert_int_equal(info.size, JOURNAL_MIN_SIZE);
        workload_unmount(workload);
    }
    rig_print_counts(workload->rig);
    assert_true(workload->rig->states_in[IN_SHRINK] > 0);
}

/* Shows that the simulator can fail. */
static void a_commit_without_its_flush_is_caught(void **state)
{
    const struct operation fsync_a = {.kind = OP_FSYNC, .slot = A};
    struct workload *workload = *state;

    begin(workload, 1);
    workload->rig->tries = 16;
    workload->rig->flushes_fail_silently = true;
    workload_run(workload, &choices[0]);
    assert_ok(operation_perform(&fsync_a, &workload->model, workload->rig->fs));
    assert_int_equal(workload_follow(workload, &fsync_a, 0), -EPROTO);
    print_message("%s\n", workload->rig->error.text);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        workload_test(a_commit_without_its_flush_is_caught),
        workload_test(a_cut_while_growing_needs_no_repair),
        workload_test(a_cut_while_shrinking_needs_no_repair),
        workload_test(every_short_workload_survives),
        workload_test(every_short_workload_survives_in_format_1),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
