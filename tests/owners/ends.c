#include "tests/owners/ends.h"

#include "tests/owners/observer.h"
#include "tests/owners/results.h"
#include "tests/owners/rules.h"
#include "tests/owners/verdicts.h"
#include "tests/owners/waiter.h"

#include <inttypes.h>
#include <string.h>

static unsigned bit_of_open(const struct open *open)
{
    return 1U << (open - world.opens);
}

void drop_lock(struct file *file)
{
    file->lock = UNLOCKED;
    file->locking_open = NULL;
    file->locking_process = NULL;
    after_lock_change(file);
}

unsigned files_of(struct process *process)
{
    unsigned files = 0;

    FOR_EACH_IN (handle, process->handles) {
        if (handle->open)
            files |= bit_of_file(handle->open->file);
    }
    FOR_EACH_IN (file, world.files) {
        if (file->transaction.phase != IDLE)
            files |= bit_of_file(file);
    }
    return files;
}

static bool is_last_handle(const struct handle *handle)
{
    FOR_EACH_IN (other, handle->process->handles) {
        if (other != handle && other->open == handle->open)
            return false;
    }
    return holders_of(handle->open) == bit_of_process(handle->process);
}

static void note_orphans(struct open *open, const struct process *ended)
{
    unsigned line = bit_of_process(ended) | ended->ancestors;

    FOR_EACH_IN (other, world.processes) {
        if ((line & (bit_of_process(open->opener) | open->orphans)) &&
            (other->ancestors & bit_of_process(ended)))
            open->orphans |= bit_of_process(other);
    }
    open->orphans &= ~bit_of_process(ended);
}

static void forget_process(struct process *process)
{
    FOR_EACH_IN (open, world.opens) {
        note_orphans(open, process);
        if (open->opener == process)
            open->opener = NULL;
        open->doubt.unexcused &= ~bit_of_process(process);
    }
    FOR_EACH_IN (file, world.files) {
        if (file->transaction.owner == process)
            file->transaction.owner = NULL;
        if (file->locking_process == process && file->lock == BY_LOCKF) {
            drop_lock(file);
        } else if (lockers_of(file) & bit_of_process(process)) {
            file->locking_process = file->locking_process == process ? NULL : file->locking_process;
            after_lock_change(file);
        }
    }
    FOR_EACH_IN (other, world.processes) {
        if (other->ancestors & bit_of_process(process))
            other->ancestors &= ~(bit_of_process(process) | process->ancestors);
    }
    *process = (struct process){0};
}

/* Takes from the world what has ended: the process, or else this one handle. */
static void forget(const struct ending *ending, struct handle *handle)
{
    if (ending->ends_process)
        forget_process(ending->process);
    else
        *handle = (struct handle){0};
    FOR_EACH_IN (open, world.opens) {
        if (!(ending->opens & bit_of_open(open)))
            continue;
        if (open->file->locking_open == open)
            drop_lock(open->file);
        *open = (struct open){0};
    }
}

/* Whether the observer could tell what the ending did, wherever the manual leaves that open. */
static bool can_follow(const struct ending *ending)
{
    FOR_EACH_IN (file, world.files) {
        if (judge_ending(file, ending) != KEPT_OR_UNDONE)
            continue;
        if (file->transaction.phase == BEGUN ? !differs(file) : is_awaited(file))
            return false;
    }
    return true;
}

/* Brings the world up to date with an ending that has happened. */
static void follow(const struct ending *ending, struct handle *handle, unsigned files)
{
    FOR_EACH_IN (file, world.files) {
        if (!(files & bit_of_file(file)))
            continue;

        enum verdict verdict = judge_ending(file, ending);
        concern_file(file);
        file->is_unsettled = true;
        tally.undecided += verdict == KEPT_OR_UNDONE;
        if (verdict == UNDONE || (verdict == KEPT_OR_UNDONE && !observer_finds_transaction(file))) {
            trace("%s is undone", file->name);
            after_abort(file, ending);
            tally.aborts++;

            /* A death that closes no descriptor is found by looking, which a writer may not do. */
            if (ending->ends_process && !(ending->closes_descriptor & bit_of_file(file)))
                observer_settle(file);
        }
    }
    forget(ending, handle);
    wake();
}

bool move_end(struct process *process, enum end how)
{
    struct ending ending = {process, .ends_process = true, .is_death = how != END_SUCCESS};
    unsigned files = files_of(process);

    FOR_EACH_IN (handle, process->handles) {
        if (handle->open && holders_of(handle->open) == bit_of_process(process))
            ending.opens |= bit_of_open(handle->open);
        if (handle->open && handle->fd >= 0 && can_write(handle->open))
            ending.closes_descriptor |= bit_of_file(handle->open->file);
    }
    if (!can_follow(&ending) || (is_waiting(process) && how != END_KILL))
        return false;
    if (is_waiting(process))
        forget_waiter();
    trace_concern(files);
    if (how == END_KILL)
        actor_kill(&process->actor);
    else
        actor_exit(&process->actor, how == END_FAILURE);
    follow(&ending, NULL, files);
    return true;
}

void clear_world(void)
{
    FOR_EACH_IN (process, world.processes) {
        if (process->is_alive)
            actor_kill(&process->actor);
        *process = (struct process){0};
    }
    memset(world.opens, 0, sizeof(world.opens));
    forget_waiter();
}

/* The ending if the handle went. */
static struct ending ending_of(const struct handle *handle)
{
    return (struct ending){
        handle->process, .closes_descriptor = handle->fd >= 0 ? bit_of_file(handle->open->file) : 0,
        .opens = is_last_handle(handle) ? bit_of_open(handle->open) : 0};
}

static void let_go(struct handle *handle)
{
    struct ending ending = ending_of(handle);
    struct file *file = handle->open->file;
    bool shared_the_lock = file->locking_open == handle->open;
    bool keeps_file = false;

    FOR_EACH_IN (other, handle->process->handles)
        keeps_file |= other != handle && other->open && other->open->file == file;
    part_of(handle->process, file)->takes_turns &= keeps_file;
    if (ending.opens) {
        follow(&ending, handle, bit_of_file(file));
        return;
    }
    *handle = (struct handle){0};
    if (shared_the_lock)
        after_lock_change(file);
}

bool move_unmap(struct handle *handle)
{
    struct ending ending = ending_of(handle);

    if (handle->mapping == UNMAPPED || (handle->fd < 0 && !can_follow(&ending)))
        return false;

    const struct file *file = concern(handle);
    succeed(CALL(handle, "%s %" PRIu64 " %u", file->is_dax ? "unmap" : "munmap", handle->address,
                 MAP_SIZE));
    handle->mapping = UNMAPPED;
    if (handle->fd < 0)
        let_go(handle);
    return true;
}

bool needs_descriptor(const struct handle *handle)
{
    return handle->mapping == SHARED && handle->open->opener != handle->process;
}

/* Closing any descriptor of a file drops the process's lockf on it. */
void after_close(struct handle *handle)
{
    struct process *process = handle->process;
    struct file *file = handle->open->file;

    if (handle->mapping == UNMAPPED)
        let_go(handle);
    else
        handle->fd = -1;
    if (file->lock == BY_LOCKF && file->locking_process == process)
        drop_lock(file);
}

bool move_close(struct handle *handle)
{
    struct ending ending = ending_of(handle);

    if (handle->fd < 0 || needs_descriptor(handle) ||
        (handle->mapping == UNMAPPED && !can_follow(&ending)))
        return false;
    concern(handle);
    succeed(CALL(handle, "close %d", handle->fd));
    after_close(handle);
    return true;
}
