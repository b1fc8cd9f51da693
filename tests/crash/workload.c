#include "tests/crash/workload.h"

#include "tests/crash/fault.h"
#include "tests/crash/snapshots.h"
#include "tests/crash/verify.h"
#include "tests/support/test.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

void workload_renew(struct workload *workload)
{
    struct rig *old = workload->rig;

    workload->rig = rig_create_format(JOURNAL_MIN_SIZE, workload->format);
    workload->rig->verify = verify_recovered;
    workload->rig->context = &workload->model;
    if (old) {
        workload->rig->states = old->states;
        workload->rig->bare_states = old->bare_states;
        memcpy(workload->rig->states_in, old->states_in, sizeof(old->states_in));
        rig_destroy(old);
    }
}

int workload_setup(void **state)
{
    *state = must_have(calloc(1, sizeof(struct workload)));
    workload_renew(*state);
    return 0;
}

int workload_teardown(void **state)
{
    struct workload *workload = *state;

    rig_destroy(workload->rig);
    model_clear(&workload->model);
    free(workload);
    return 0;
}

void workload_require(const struct workload *workload, int rc, const char *doing)
{
    if (rc < 0)
        fail_msg("%s, step %u, %s: %s", workload->title, workload->steps, doing,
                 workload->rig->error.text);
}

void workload_begin(struct workload *workload, uint64_t seed)
{
    struct rig *rig = workload->rig;
    struct fs_new_inode spec = {.mode = S_IFDIR | 0755};
    struct stat directory;

    rig_reset(rig);
    rig->random = seed;
    workload->steps = 0;
    workload_require(workload, rig_mount(rig), "mount");
    assert_ok(fs_create(rig->fs, FS_ROOT_INO, MODEL_DIRECTORY, &spec, &directory));
    assert_ok(fs_sync(rig->fs));
    rig_skip(rig);
    model_clear(&workload->model);
    model_start(&workload->model, directory.st_ino);
}

static enum activity activity_of(const struct operation *operation, enum activity usual)
{
    switch (operation->kind) {
    case OP_SHRINK:
        return IN_SHRINK;
    case OP_SNAPSHOT:
        return IN_SNAPSHOT;
    case OP_DELETE_SNAPSHOT:
        return IN_DELETE;
    case OP_RECEIVE:
    case OP_RECEIVE_PART:
        return IN_RECEIVE;
    default:
        return usual;
    }
}

int workload_follow(struct workload *workload, const struct operation *operation, int64_t result)
{
    workload->steps++;
    if (test_setting("CRASH_VERBOSE", 0))
        print_message("%u: %s %s, other %s, offset %" PRIu64 ", length %" PRIu64 ", source %" PRIu64
                      ": %" PRId64 "\n",
                      workload->steps, operation_name(operation), model_name(operation->slot),
                      model_name(operation->other), operation->offset, operation->length,
                      operation->source, result);
    operation_expect(operation, &workload->model, result);
    enum activity activity = workload->rig->activity;
    workload->rig->activity = activity_of(operation, activity);
    int rc = rig_explore(workload->rig);
    workload->rig->activity = activity;
    if (rc < 0 || result < 0 || !operation_is_sync(operation))
        return rc;
    operation_acknowledge(operation, &workload->model);
    return rig_explore_now(workload->rig);
}

/* Returns whether it was refused for lack of space. */
static bool run(struct workload *workload, const struct operation *operation)
{
    struct rig *rig = workload->rig;

    if (!operation_applies(operation, &workload->model))
        return false;
    int64_t result = operation_perform(operation, &workload->model, rig->fs);
    int rc = workload_follow(workload, operation, result);
    if (result == -ENOSPC && operation_takes_space(operation, &workload->model))
        workload->refusals++;
    else if (result < 0)
        rc = error_errno(&rig->error, (int)result, "failed");
    workload_require(workload, rc, operation_name(operation));
    return result == -ENOSPC;
}

/* As a program must, it gives up a transaction of which a part was refused. */
void workload_run(struct workload *workload, const struct operation *operation)
{
    if (run(workload, operation) && operation->kind < OP_SNAPSHOT)
        run(workload, &(struct operation){.kind = OP_DISCARD, .slot = operation->slot});
}

/* The end of a mount closes every file, and so ends the transactions of atomic ones. */
static void forget_handles(struct workload *workload)
{
    for (struct model_file *file = workload->model.files; file; file = file->next) {
        file->handle = NULL;
        file->begun = false;
        file->visible = file->history;
    }
}

void workload_unmount(struct workload *workload)
{
    struct rig *rig = workload->rig;

    forget_handles(workload);
    workload_require(workload, rig_unmount(rig), "unmount");
    workload_require(workload, rig_explore(rig), "unmount");
    model_synced_all(&workload->model);
    workload_require(workload, rig_explore_now(rig), "after the unmount");
}

void workload_kill(struct workload *workload)
{
    forget_handles(workload);
    rig_kill(workload->rig);
    workload_require(workload, rig_explore(workload->rig), "kill");
}

void workload_cut_power(struct workload *workload)
{
    workload_kill(workload);
    rig_cut_power(workload->rig);
}

struct journal_upgraded workload_upgrade(struct workload *workload)
{
    struct rig *rig = workload->rig;
    struct journal_upgraded result;

    workload_require(workload,
                     journal_upgrade(rig->live.path, &rig->options.journal, &result, &rig->error),
                     "upgrade");
    rig->activity = IN_UPGRADE;
    workload_require(workload, rig_explore_now(rig), "upgrade");
    rig->activity = IN_USE;
    return result;
}

int workload_roll_back(struct workload *workload, unsigned slot)
{
    struct rig *rig = workload->rig;
    struct model *model = &workload->model;

    if (test_setting("CRASH_VERBOSE", 0))
        print_message("%u: roll back to %s\n", workload->steps, model_name(slot));
    int rc = snapshots_roll_back(model, slot, rig->live.path, &rig->options, &rig->error);
    bool had_entered = fault_leave();
    rig->activity = IN_ROLLBACK;
    workload_require(workload, rig_explore(rig), "rollback");
    rig->activity = IN_USE;
    if (rc == 0) {
        model_roll_back(model);
        workload_require(workload, rig_explore_now(rig), "after the rollback");
    } else if (!had_entered) {
        workload_require(workload, rc, "rollback");
    }
    return rc;
}

void workload_recover(struct workload *workload)
{
    struct rig *rig = workload->rig;

    if (test_setting("CRASH_VERBOSE", 0))
        print_message("%u: mount\n", workload->steps);
    workload_require(workload, rig_mount(rig), "mount");
    workload_require(workload, rig_explore(rig), "recovery");
    workload_require(workload, verify_and_adopt(&workload->model, rig->fs, &rig->error),
                     "after recovery");
}
