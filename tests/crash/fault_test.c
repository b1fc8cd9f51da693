/*
 * Runs one script again and again, failing its first write, flush or allocation, then its second,
 * and so on, until a run meets no fault. A fault strikes once, lasts a while, or never ends.
 *
 * While a fault is on, an operation may fail. Once it is lifted the same operation must succeed,
 * unless the volume has failed as a whole. A power cut at any later time loses nothing that was
 * acknowledged. Leaks of memory are the sanitizer build's to find.
 */
#include "tests/crash/fault.h"
#include "tests/crash/verify.h"
#include "tests/crash/workload.h"
#include "tests/support/leaks.h"
#include "tests/support/volume.h"
#include "util/macros.h"

#include <dirent.h>
#include <errno.h>
#include <inttypes.h>
#include <stdio.h>

#define PAGE FS_PAGE_SIZE

enum slot {
    A,
    B,
    C,
    D
};

static const struct operation script[] = {
    {.kind = OP_CREATE, .slot = A},
    {.kind = OP_WRITE, .slot = A, .length = 40 * PAGE + 100},
    {.kind = OP_FSYNC, .slot = A},
    {.kind = OP_CREATE, .slot = B},
    {.kind = OP_TOGGLE_COMPRESS, .slot = B},
    {.kind = OP_WRITE, .slot = B, .offset = PAGE, .length = 8 * PAGE, .compressible = true},
    {.kind = OP_TAG, .slot = B},
    {.kind = OP_MKDIR, .slot = D},
    {.kind = OP_SYNC},
    {.kind = OP_CHECKPOINT},
    {.kind = OP_WRITE, .slot = A, .offset = 100, .length = 2 * PAGE},
    {.kind = OP_CLONE, .slot = B, .other = A, .offset = 6 * PAGE, .length = 5 * PAGE + 9},
    {.kind = OP_PUNCH, .slot = A, .offset = 3 * PAGE + 7, .length = 3 * PAGE},
    {.kind = OP_TRUNCATE, .slot = A, .offset = 20 * PAGE + 5},
    {.kind = OP_FALLOCATE, .slot = A, .offset = 18 * PAGE, .length = 8 * PAGE},
    {.kind = OP_WRITE, .slot = A, .offset = 22 * PAGE, .length = PAGE},
    {.kind = OP_SYNC_RANGE, .slot = A, .offset = 22 * PAGE, .length = PAGE},
    {.kind = OP_LINK, .slot = C, .other = B},
    {.kind = OP_TOGGLE_ATOMIC, .slot = B},
    {.kind = OP_WRITE, .slot = B, .offset = 2 * PAGE + 1, .length = 12 * PAGE},
    {.kind = OP_PUNCH, .slot = B, .offset = 0, .length = 2 * PAGE},
    {.kind = OP_FSYNC, .slot = B},
    {.kind = OP_TRUNCATE, .slot = B, .offset = PAGE + 1},
    {.kind = OP_DISCARD, .slot = B},
    {.kind = OP_WRITE, .slot = A, .length = 300 * PAGE},
    {.kind = OP_RENAME, .slot = A, .other = C},
    {.kind = OP_REMOVE, .slot = D},
    {.kind = OP_COMMIT},
    {.kind = OP_PUNCH, .slot = C, .offset = 8 * PAGE, .length = 280 * PAGE},
    {.kind = OP_CHECKPOINT},
    {.kind = OP_CLEAN},
    {.kind = OP_GROW, .offset = JOURNAL_MIN_SIZE + 2 * MIB},
    {.kind = OP_REMOVE, .slot = B},
    {.kind = OP_SYNC},
};

static const struct operation snapshot_script[] = {
    {.kind = OP_CREATE, .slot = A},
    {.kind = OP_WRITE, .slot = A, .length = 9 * PAGE + 100},
    {.kind = OP_CREATE, .slot = B},
    {.kind = OP_TAG, .slot = B},
    {.kind = OP_SNAPSHOT, .slot = A},
    {.kind = OP_CLONE, .slot = B, .other = A, .length = 5 * PAGE},
    {.kind = OP_WRITE, .slot = A, .offset = 100, .length = 2 * PAGE},
    {.kind = OP_TRUNCATE, .slot = A, .offset = 6 * PAGE + 5},
    {.kind = OP_SNAPSHOT, .slot = B},
    {.kind = OP_RENAME, .slot = B, .other = A},
    {.kind = OP_SNAPSHOT, .slot = C},
    {.kind = OP_SEND, .slot = A},
    {.kind = OP_SEND_CHANGES, .slot = B, .other = A},
    {.kind = OP_DELETE_SNAPSHOT, .slot = B},
    {.kind = OP_CHECKPOINT},
    {.kind = OP_DELETE_SNAPSHOT, .slot = A},
    {.kind = OP_RECEIVE, .slot = A},
    {.kind = OP_RECEIVE, .slot = B},
};

enum duration {
    ONCE,
    A_WHILE,  /* until an operation has failed twice */
    FOR_EVER, /* the first failure is followed by an unmount */
    DURATIONS,
};

struct sweep {
    struct workload *workload;
    struct fault fault;
    enum duration duration;
    uint64_t failed_volumes;
};

static unsigned count_descriptors(void)
{
    DIR *directory = opendir("/proc/self/fd");
    unsigned count = 0;

    assert_non_null(directory);
    while (readdir(directory))
        count++;
    closedir(directory);
    return count;
}

/* Returns whether the operation did all its work. */
static bool attempt(struct sweep *sweep, const struct operation *operation)
{
    struct workload *workload = sweep->workload;
    unsigned struck = sweep->fault.struck;

    fault_enter();
    int64_t result = operation_perform(operation, &workload->model, workload->rig->fs);
    fault_leave();
    /* Trials begin with the fault: the states before it are those of every other run. */
    workload->rig->tries = sweep->fault.struck > struck || (struck && result < 0) ? 1 : 0;
    workload_require(workload, workload_follow(workload, operation, result),
                     operation_name(operation));
    if (operation->kind == OP_WRITE || operation->kind == OP_CLONE)
        return result == (int64_t)operation->length;
    return result >= 0;
}

static bool volume_has_failed(const struct sweep *sweep)
{
    return journal_failure(fs_journal(sweep->workload->rig->fs)) != 0;
}

static void require_read_only(struct sweep *sweep)
{
    struct workload *workload = sweep->workload;
    struct fs *fs = workload->rig->fs;
    struct fs_new_inode spec = {.mode = S_IFREG | 0644};

    assert_int_equal(fs_create(fs, FS_ROOT_INO, "new", &spec, &(struct stat){0}), -EROFS);
    for (int round = 0; round < 2; round++) {
        assert_true(fs_sync(fs) < 0);
        for (const struct model_file *file = workload->model.files; file; file = file->next) {
            if (!file->handle)
                continue;
            assert_int_equal(fs_write(file->handle, "x", 1, 0, 0), -EROFS);
            assert_true(fs_fsync(file->handle) < 0);
        }
    }
    sweep->failed_volumes++;
}

/* A volume's first snapshot sets a feature bit. */
static bool writes_superblock(const struct operation *operation)
{
    return operation->kind == OP_GROW || (operation->kind == OP_SNAPSHOT && operation->slot == A);
}

/* Returns false if the script cannot go on. */
static bool run_until_done(struct sweep *sweep, const struct operation *operation)
{
    if (attempt(sweep, operation) || (sweep->duration != ONCE && attempt(sweep, operation)))
        return true;
    if (volume_has_failed(sweep)) {
        /* Every write to the log but the superblock's can be tried again. */
        assert_true(sweep->fault.site != FAULT_LOG_WRITE || writes_superblock(operation));
        return false;
    }
    if (sweep->duration == FOR_EVER)
        return false;
    fault_plan(NULL);
    /* A transaction that lost a change cannot be committed. */
    if (!operation_is_sync(operation))
        workload_run(sweep->workload,
                     &(struct operation){.kind = OP_DISCARD, .slot = operation->slot});
    if (!attempt(sweep, operation))
        fail_msg("%s: %s failed with no fault", sweep->workload->title, operation_name(operation));
    return true;
}

/* An unmount that reports success has made everything durable. */
static void unmount_and_verify(struct sweep *sweep)
{
    struct workload *workload = sweep->workload;
    struct rig *rig = workload->rig;
    bool failed = volume_has_failed(sweep);
    unsigned struck = sweep->fault.struck;

    fault_enter();
    int rc = rig_unmount(rig);
    fault_leave();
    if (failed ? rc == 0 : rc < 0 && sweep->fault.struck == struck)
        fail_msg("%s: the unmount returned %d", workload->title, rc);
    rig->tries = 0;
    workload_require(workload, rig_explore(rig), "unmount");
    if (rc == 0)
        model_synced_all(&workload->model);
    rig->tries = 3;
    workload_require(workload, rig_explore_now(rig), "after the unmount");
}

static void run_operations(struct sweep *sweep, const struct operation *operations, size_t count)
{
    struct workload *workload = sweep->workload;
    struct rig *rig = workload->rig;
    bool alive = true;

    workload_begin(workload, sweep->fault.spared);
    fault_plan(&sweep->fault);
    for (size_t i = 0; i < count && alive; i++)
        alive = run_until_done(sweep, &operations[i]);
    if (sweep->fault.site == FAULT_LOG_FLUSH && sweep->fault.struck)
        assert_true(volume_has_failed(sweep));
    if (volume_has_failed(sweep))
        require_read_only(sweep);
    else if (alive)
        workload_require(workload, verify_visible(&workload->model, rig->fs, &rig->error), "read");
    unmount_and_verify(sweep);
}

static void run_script(struct sweep *sweep)
{
    run_operations(sweep, script, ARRAY_COUNT(script));
}

static void run_snapshot_script(struct sweep *sweep)
{
    run_operations(sweep, snapshot_script, ARRAY_COUNT(snapshot_script));
}

/* Fails a rollback that has a snapshot to drop and a line to leave. The next one must work. */
static void run_rollback(struct sweep *sweep)
{
    struct workload *workload = sweep->workload;
    struct rig *rig = workload->rig;

    rig->tries = 0;
    workload_begin(workload, sweep->fault.spared);
    for (size_t i = 0; i < ARRAY_COUNT(snapshot_script); i++)
        workload_run(workload, &snapshot_script[i]);
    workload_run(workload, &(struct operation){.kind = OP_WRITE, .slot = A, .length = PAGE});
    workload_unmount(workload);
    fault_plan(&sweep->fault);
    fault_enter();
    int rc = workload_roll_back(workload, A);
    if (rc < 0 && !sweep->fault.struck)
        workload_require(workload, rc, "rollback");
    rig->tries = 2;
    workload_require(workload, rig_explore_now(rig), "after the rollback");
    /* What a failed flush dropped, no later one saves. */
    if (rc < 0 && !rig->index_fails && sweep->fault.site != FAULT_LOG_FLUSH) {
        rig->tries = 0;
        workload_roll_back(workload, A);
        workload_recover(workload);
        workload_kill(workload);
    }
}

/* Fails a mount that has a log to replay and an orphan to reclaim. The next mount must work. */
static void run_recovery(struct sweep *sweep)
{
    struct workload *workload = sweep->workload;
    struct rig *rig = workload->rig;

    rig->tries = 0;
    workload_begin(workload, sweep->fault.spared);
    for (size_t i = 0; script[i].kind != OP_CHECKPOINT; i++)
        workload_run(workload, &script[i]);
    workload_run(workload, &(struct operation){.kind = OP_REMOVE_OPEN, .slot = A});
    workload_run(workload, &(struct operation){.kind = OP_SYNC});
    workload_kill(workload);
    fault_plan(&sweep->fault);
    fault_enter();
    int rc = rig_mount(rig);
    fault_leave();
    if (rc < 0 && !sweep->fault.struck)
        workload_require(workload, rc, "mount");
    workload_kill(workload);
    rig->tries = 2;
    workload_require(workload, rig_explore_now(rig), "after the mount");
}

static void sweep_site(struct workload *workload, enum fault_site site, const char *name,
                       void (*run)(struct sweep *))
{
    static const char *const adjectives[DURATIONS] = {"single", "lasting", "endless"};
    unsigned stride = site == FAULT_ALLOCATION ? (unsigned)test_setting("FAULT_STRIDE", 29) : 1;
    unsigned descriptors = count_descriptors();
    struct sweep sweep = {.workload = workload};
    unsigned runs = 0;

    workload->rig->one_in = (unsigned)test_setting("CRASH_ONE_IN", 3);
    workload->rig->index_fails = site == FAULT_INDEX_WRITE || site == FAULT_INDEX_FLUSH;
    for (; sweep.duration < DURATIONS; sweep.duration++) {
        unsigned spared = stride * sweep.duration / DURATIONS; /* so that the samples differ */

        do {
            snprintf(workload->title, sizeof(workload->title), "%s fault in %s %u",
                     adjectives[sweep.duration], name, spared);
            sweep.fault = (struct fault){site, spared, sweep.duration != ONCE, 0};
            run(&sweep);
            fault_plan(NULL);
            assert_int_equal(count_descriptors(), descriptors);
            runs += sweep.fault.struck > 0;
            spared += stride;
        } while (sweep.fault.struck);
    }
    print_message("%s: %u faults, of which %" PRIu64 " failed the volume\n", name, runs,
                  sweep.failed_volumes);
    assert_true(runs > 0 || run == run_recovery);
}

static void sweep_sites(struct workload *workload, void (*run)(struct sweep *))
{
    sweep_site(workload, FAULT_LOG_WRITE, "log write", run);
    sweep_site(workload, FAULT_LOG_FLUSH, "log flush", run);
    sweep_site(workload, FAULT_INDEX_WRITE, "index write", run);
    sweep_site(workload, FAULT_INDEX_FLUSH, "index flush", run);
    sweep_site(workload, FAULT_ALLOCATION, "allocation", run);
}

static void no_fault_in_use_loses_anything(void **state)
{
    sweep_sites(*state, run_script);
}

static void no_fault_in_recovery_loses_anything(void **state)
{
    sweep_sites(*state, run_recovery);
}

static void no_fault_with_snapshots_loses_or_leaks_anything(void **state)
{
    struct workload *workload = *state;

    workload->rig->dismantle = leaks_find;
    sweep_sites(workload, run_snapshot_script);
    sweep_sites(workload, run_rollback);
}

static void a_failed_write_leaves_its_pages_awaiting_clean(void **state)
{
    const struct operation fsync_a = {.kind = OP_FSYNC, .slot = A};
    struct sweep sweep = {.workload = *state, .fault = {.site = FAULT_LOG_WRITE, .lasting = true}};
    struct workload *workload = sweep.workload;
    struct pager_stats stats;

    workload_begin(workload, 1);
    workload_run(workload, &script[0]);
    workload_run(workload, &(struct operation){.kind = OP_WRITE, .slot = A, .length = 5 * PAGE});
    fault_plan(&sweep.fault);
    assert_false(attempt(&sweep, &fsync_a));
    fault_plan(NULL);
    pager_get_stats(fs_pager(workload->rig->fs), &stats);
    assert_int_equal(stats.awaiting_clean_pages, 5);

    workload->rig->tries = 16;
    workload_run(workload, &fsync_a);
    pager_get_stats(fs_pager(workload->rig->fs), &stats);
    assert_int_equal(stats.awaiting_clean_pages + stats.dirty_pages, 0);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        workload_test(a_failed_write_leaves_its_pages_awaiting_clean),
        workload_test(no_fault_in_use_loses_anything),
        workload_test(no_fault_in_recovery_loses_anything),
        workload_test(no_fault_with_snapshots_loses_or_leaks_anything),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
