#include "tests/owners/verdicts.h"

#include "tests/owners/rules.h"

static bool ends(const struct ending *ending, const struct open *open)
{
    return ending->opens & 1U << (open - world.opens);
}

static bool has_pending_stores(const struct file *file)
{
    FOR_EACH_IN (open, world.opens) {
        if (open->file == file && open->stored)
            return true;
    }
    return file->transaction.phase == UNOWNED;
}

/* How many opens that can store a set of processes holds, of those that end or of the others. */
static unsigned count_storing(const struct file *file, unsigned holders,
                              const struct ending *ending, bool that_end)
{
    unsigned count = 0;

    FOR_EACH_IN (open, world.opens) {
        if (open->file == file && can_store(open) && (holders_of(open) & holders))
            count += ends(ending, open) == that_end;
    }
    return count;
}

/* Whether its process may have stored through it. A child needs a descriptor, to be seen at all. */
static bool may_have_stored(const struct handle *handle, const struct file *file)
{
    return handle->open && handle->open->file == file && can_store(handle->open) &&
           (handle->fd >= 0 || handle->open->opener == handle->process);
}

/* Linux drops a flock that only a mapping holds before the daemon hears of the end. */
static bool is_lock_seen(const struct file *file, const struct process *locker)
{
    FOR_EACH_IN (handle, locker->handles) {
        if (handle->open && handle->open == file->locking_open && handle->fd >= 0)
            return true;
    }
    return file->lock == BY_LOCKF;
}

/* Whether an open that the process made, and that can store, outlives the ending in any process. */
static bool leaves_an_open(const struct file *file, const struct ending *ending)
{
    FOR_EACH_IN (open, world.opens) {
        if (open->file == file && can_store(open) && open->opener == ending->process &&
            !ends(ending, open))
            return true;
    }
    return false;
}

static enum verdict judge_unowned(const struct file *file, const struct ending *ending)
{
    unsigned subject = bit_of_process(ending->process);
    unsigned lockers = file->transaction.lockers;
    unsigned locker = sure_locker_of(file);
    bool dies = false;

    FOR_EACH_IN (handle, ending->process->handles)
        dies |= ending->is_death && may_have_stored(handle, file);
    if (count_storing(file, ~0U, ending, false) == 0 || (dies && !(lockers & ~subject)))
        return UNDONE;
    if (!lockers)
        return KEPT;
    if (locker == subject && is_lock_seen(file, ending->process) &&
        count_storing(file, locker, ending, false) == 0 && !leaves_an_open(file, ending))
        return UNDONE;
    if (locker && locker != subject) {
        FOR_EACH_IN (handle, ending->process->handles) {
            if (handle->open && handle->open->file == file &&
                ((holders_of(handle->open) | bit_of_process(handle->open->opener)) & locker))
                return KEPT_OR_UNDONE;
        }
        return KEPT;
    }
    return KEPT_OR_UNDONE;
}

static enum verdict judge_end_of_process(const struct file *file, const struct ending *ending)
{
    const struct transaction *transaction = &file->transaction;
    const struct part *part = part_of(ending->process, file);
    unsigned subject = bit_of_process(ending->process);
    bool is_owner = ending->process == transaction->owner;

    if (is_owner && transaction->phase == BEGUN)
        return UNDONE;
    if (!ending->is_death)
        return is_owner ? KEPT_OR_UNDONE : KEPT;
    if (part->wrote && has_descriptor(ending->process, file))
        return UNDONE;
    if (part->stored_directly && has_mapping(ending->process, file, DIRECT))
        return UNDONE;
    FOR_EACH_IN (handle, ending->process->handles) {
        if (may_have_stored(handle, file) && standing_of(handle) == OWNER &&
            has_pending_stores(file))
            return UNDONE;
    }
    if (is_owner || part->wrote)
        return KEPT_OR_UNDONE;
    if (!transaction->stored)
        return KEPT;
    FOR_EACH_IN (handle, ending->process->handles) {
        if (handle->open && handle->open->file == file && standing_of(handle) != STRANGER)
            return KEPT_OR_UNDONE;
    }
    return kin_of(file) & subject ? KEPT_OR_UNDONE : KEPT;
}

/* The daemon cannot tell whether these have a mapping: an opener, and those forked from one. */
static bool may_have_mapping(const struct file *file, const struct process *process)
{
    unsigned line = bit_of_process(process) | process->ancestors;

    FOR_EACH_IN (open, world.opens) {
        if (open->file == file && can_store(open) && (open->orphans & line))
            return true;
    }
    FOR_EACH_IN (open, world.opens) {
        if (open->file == file && can_store(open) && (bit_of_process(open->opener) & line))
            return file->transaction.phase == UNOWNED || line & kin_of(file);
    }
    return false;
}

static enum verdict judge_owned(const struct file *file, const struct ending *ending)
{
    FOR_EACH_IN (open, world.opens) {
        if (open->file == file && ends(ending, open) &&
            (file->transaction.phase == BEGUN ? open == file->transaction.open : open->wrote))
            return UNDONE;
    }
    return ending->ends_process ? judge_end_of_process(file, ending) : KEPT;
}

enum verdict judge_ending(const struct file *file, const struct ending *ending)
{
    const struct transaction *transaction = &file->transaction;

    if (transaction->phase == IDLE)
        return KEPT;

    enum verdict verdict =
        transaction->phase == UNOWNED ? judge_unowned(file, ending) : judge_owned(file, ending);
    bool is_suspect =
        ending->is_death && transaction->stored && may_have_mapping(file, ending->process);
    return verdict == KEPT && is_suspect ? KEPT_OR_UNDONE : verdict;
}

static void doubt_lock_holders(const struct file *file, const struct ending *ending)
{
    unsigned subject = bit_of_process(ending->process);
    unsigned holders = 0;

    if (ending->is_death && lockers_of(file) == subject && is_lock_seen(file, ending->process))
        return;
    FOR_EACH_IN (locked, world.files) {
        if (ending->is_death || locked == file || lockers_of(file) != subject)
            holders |= lockers_of(locked);
    }
    FOR_EACH_IN (process, world.processes) {
        if (!(holders & bit_of_process(process)))
            continue;
        FOR_EACH_IN (open, world.opens) {
            if (open->file == file && (open->opener == process || (holders_of(open) & holders)))
                open->doubt.causes |= CAUSE_LOCK;
        }
    }
}

void after_abort(struct file *file, const struct ending *ending)
{
    bool was_looked_at = ending->is_death || file->transaction.phase == UNOWNED;
    bool was_locked = file->is_flagged && was_looked_at && is_lock_seen(file, ending->process) &&
                      lockers_of(file) == bit_of_process(ending->process) &&
                      !file->transaction.lock_has_moved;
    bool owner_stays = file->transaction.phase == BEGUN && !ends(ending, file->transaction.open) &&
                       !(ending->ends_process && ending->process == file->transaction.owner);

    if (file->is_flagged)
        doubt_lock_holders(file, ending);
    undo(file, (struct undoing){.was_locked = was_locked,
                                .undoers = bit_of_process(ending->process),
                                .closer = ending->ends_process ? NULL : ending->process,
                                .owner_stays = owner_stays});
}
