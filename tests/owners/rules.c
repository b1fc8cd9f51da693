#include "tests/owners/rules.h"

/* ---- Who owns ---- */

static bool is_of_transaction(const struct open *open)
{
    return open->wrote || open == open->file->transaction.open;
}

/* Those who share an open that began the transaction or wrote in it. */
static unsigned sharers_of(const struct file *file)
{
    unsigned sharers = 0;

    FOR_EACH_IN (open, world.opens) {
        if (open->file == file && is_of_transaction(open))
            sharers |= holders_of(open);
    }
    return sharers;
}

unsigned kin_of(const struct file *file)
{
    unsigned kin = sharers_of(file) | bit_of_process(file->transaction.owner);

    FOR_EACH_IN (process, world.processes) {
        if (part_of(process, file)->wrote)
            kin |= bit_of_process(process);
    }
    FOR_EACH_IN (open, world.opens) {
        if (open->file == file && is_of_transaction(open))
            kin |= bit_of_process(open->opener);
    }
    return kin;
}

unsigned sure_locker_of(const struct file *file)
{
    const struct transaction *transaction = &file->transaction;
    unsigned lockers = transaction->lockers;
    bool is_one = (lockers & (lockers - 1)) == 0;

    FOR_EACH_IN (open, world.opens) {
        if (open->file == file && can_store(open) && bit_of_process(open->opener) == lockers &&
            is_one && !transaction->lock_has_moved)
            return lockers & holders_of(open);
    }
    return 0;
}

static enum standing standing_among_storers(const struct handle *handle)
{
    const struct file *file = handle->open->file;
    unsigned caller = bit_of_process(handle->process);
    unsigned ties = caller | bit_of_process(handle->open->opener) | holders_of(handle->open);
    unsigned lockers = file->transaction.lockers;

    if (lockers & ~caller)
        return sure_locker_of(file) & ~ties ? STRANGER : KIN;
    if (can_store(handle->open))
        return OWNER;
    FOR_EACH_IN (open, world.opens) {
        if (open->file == file && can_store(open) && (ties & bit_of_process(open->opener)))
            return KIN;
    }
    return ties & storers_of(file) ? KIN : STRANGER;
}

enum standing standing_of(const struct handle *handle)
{
    const struct open *open = handle->open;
    const struct transaction *transaction = &open->file->transaction;
    const struct part *part = part_of(handle->process, open->file);
    unsigned ties = bit_of_process(handle->process) | bit_of_process(open->opener);

    if (transaction->phase == BEGUN && handle->process != transaction->owner && part->has_begun)
        return (part->takes_turns && !part->wrote) || !(ties & kin_of(open->file)) ? STRANGER : KIN;
    if (transaction->phase == IDLE || open == transaction->open)
        return OWNER;
    if (transaction->phase == UNOWNED)
        return standing_among_storers(handle);
    if (handle->process == transaction->owner && can_write(open) &&
        (transaction->phase == BEGUN || open->opener == transaction->owner))
        return OWNER;
    if (open->opener_pid == transaction->open->opener_pid)
        return KIN;
    return ties & kin_of(open->file) ? KIN : STRANGER;
}

bool differs(const struct file *file)
{
    return !images_equal(&file->now, &file->committed);
}

static void start(struct file *file, enum phase phase, struct open *open, struct process *owner)
{
    struct transaction *transaction = &file->transaction;

    if (transaction->phase == IDLE) {
        transaction->cut = file->now.size;
        transaction->lockers = lockers_of(file);
    }
    transaction->phase = phase;
    transaction->open = open;
    transaction->owner = owner;
}

/* These pages no longer hold a change that was stored through the page cache. */
static void forget_stores(const struct file *file, unsigned pages)
{
    FOR_EACH_IN (open, world.opens) {
        if (open->file == file)
            open->stored &= ~pages;
    }
    FOR_EACH_IN (process, world.processes)
        part_of(process, file)->stored &= ~pages;
}

static void forget_changes(struct file *file)
{
    forget_stores(file, ~0U);
    FOR_EACH_IN (process, world.processes)
        part_of(process, file)->wrote = part_of(process, file)->stored_directly = false;
}

static void finish(struct file *file)
{
    forget_changes(file);
    FOR_EACH_IN (open, world.opens) {
        if (open->file == file)
            open->wrote = false;
    }
    file->transaction = (struct transaction){.phase = IDLE};
}

/* ---- Changes ---- */

static bool is_ordinary(const struct file *file)
{
    return !file->is_flagged && file->transaction.phase == IDLE;
}

uint32_t next_stamp(const struct file *file)
{
    world.stamp += 2;
    return world.stamp | (is_ordinary(file) ? 0 : STAMP_IN_TRANSACTION);
}

bool is_cut_off(const struct handle *handle)
{
    return !handle->open->file->is_flagged && (handle->open->doubt.causes & CAUSE_UNDONE);
}

unsigned expect_change(const struct handle *handle)
{
    const struct open *open = handle->open;
    const struct file *file = open->file;
    unsigned results = (unsigned[]){
        [STRANGER] = GIVES_EBUSY,
        [OWNER] = GIVES_OK,
        [KIN] = GIVES_OK | GIVES_EBUSY,
    }[standing_of(handle)];

    /* Stores that have no owner go to a writer that may have made them. */
    if (file->transaction.phase == UNOWNED &&
        (results != GIVES_OK || !has_mapping(handle->process, file, SHARED)))
        results = GIVES_OK | GIVES_EBUSY;
    if (!is_cut_off(handle))
        return results;
    if (open->doubt.has_lost && is_ordinary(file) && !part_of(handle->process, file)->has_begun)
        return GIVES_EIO;
    return results | GIVES_EIO;
}

/* Follows every change to `now`. */
static void note_change(struct file *file, unsigned pages, bool makes_zeros)
{
    if (!is_ordinary(file)) {
        file->transaction.changed |= pages;
        return;
    }
    file->committed = file->now;
    file->has_unsynced_zeros |= makes_zeros;
    if (!file->unsynced)
        file->unsynced = world.stamp;
}

static void join(const struct handle *handle)
{
    struct open *open = handle->open;
    struct file *file = open->file;

    if (is_ordinary(file))
        return;
    if (file->transaction.phase <= UNOWNED)
        start(file, IMPLICIT, open, open->opener);
    open->wrote = true;
    part_of(handle->process, file)->wrote = true;
}

static void resize(struct file *file, unsigned size)
{
    unsigned least = size < file->now.size ? size : file->now.size;

    image_resize(&file->now, size);
    note_change(file, ~0U << (least / PAGE_CELLS), size == least);
}

void after_write(const struct handle *handle, struct span span, uint32_t stamp)
{
    struct file *file = handle->open->file;

    join(handle);
    if (stamp == 0)
        forget_stores(file, pages_of(span));
    else if (span.first + span.count > file->now.size)
        resize(file, span.first + span.count);
    image_fill(&file->now, span, stamp);
    note_change(file, pages_of(span), stamp == 0);
}

void after_direct_store(const struct handle *handle, struct span span, uint32_t stamp)
{
    struct file *file = handle->open->file;

    after_write(handle, span, stamp);
    part_of(handle->process, file)->stored_directly = !is_ordinary(file);
    if (is_ordinary(file) && file->unsynced > stamp) /* it has waited */
        file->unsynced = stamp;
}

void after_refused_write(const struct handle *handle, struct span span)
{
    struct file *file = handle->open->file;

    file->is_unsettled = true;
    if (!file->transaction.stored || !(file->transaction.changed & pages_of(span)))
        return;
    file->transaction.is_spoiled = true;
    FOR_EACH_IN (open, world.opens) {
        if (open->file == file && can_store(open))
            open->doubt.causes |= CAUSE_STORES;
    }
}

void after_truncate(const struct handle *handle, unsigned size)
{
    struct file *file = handle->open->file;

    join(handle);
    forget_stores(file, ~0U << (size / PAGE_CELLS));
    if (size < file->transaction.cut)
        file->transaction.cut = size;
    resize(file, size);
}

void after_cached_store(const struct handle *handle, struct span span, uint32_t stamp)
{
    struct file *file = handle->open->file;
    unsigned pages = pages_of(span);

    if (file->is_flagged && file->transaction.phase == IDLE)
        start(file, UNOWNED, NULL, NULL);
    if (is_ordinary(file)) {
        file->unsynced_stores |= pages;
    } else {
        file->transaction.stored = true;
        handle->open->stored |= pages;
        part_of(handle->process, file)->stored |= pages;
    }
    image_fill(&file->now, span, stamp);
    note_change(file, pages, false);
}

void after_lock_change(struct file *file)
{
    if (file->transaction.phase == IDLE)
        return;
    file->transaction.lockers |= lockers_of(file);
    file->transaction.lock_has_moved = true;
}

/* ---- Doubts ---- */

static bool is_callers(const struct open *open, const struct handle *handle)
{
    return open == handle->open ||
           (open->file == handle->open->file && open->opener == handle->process);
}

/* The caller has said that it starts afresh. */
static void absolve(const struct handle *handle)
{
    FOR_EACH_IN (open, world.opens) {
        if (is_callers(open, handle))
            open->doubt = (struct doubt){0};
    }
}

static void add_doubt(struct doubt *doubt, struct doubt more)
{
    doubt->causes |= more.causes;
    doubt->has_lost |= more.has_lost;
    doubt->unexcused |= more.unexcused;
}

/* A lock excuses a loss or not by that loss's own cause, whatever else may fail the commit. */
static void add_loss(struct open *open, struct doubt loss, unsigned unexcused)
{
    if (loss.causes & ~(CAUSE_LOCKED_STORES | CAUSE_MAYBE_LOCKED))
        unexcused = NO_EXCUSE;
    loss.unexcused = loss.has_lost ? unexcused : 0;
    add_doubt(&open->doubt, loss);
}

static void forget_loss(struct doubt *doubt)
{
    *doubt = (struct doubt){.causes = doubt->causes};
}

/* Of the caller's opens, and of each open whose changes it would commit. */
static struct doubt doubt_of(const struct handle *handle)
{
    const struct file *file = handle->open->file;
    unsigned caller = bit_of_process(handle->process);
    struct doubt doubt = handle->open->doubt;

    FOR_EACH_IN (open, world.opens) {
        bool is_lasting = file->is_flagged || (open->doubt.causes & CAUSE_UNDONE);
        bool is_committed = open->wrote && file->transaction.phase != BEGUN;

        if (open->file == file && is_lasting && (is_committed || is_callers(open, handle)))
            add_doubt(&doubt, open->doubt);
    }
    if (!file->is_flagged && (doubt.causes & CAUSE_UNDONE) &&
        part_of(handle->process, file)->has_begun)
        doubt.has_lost = false;
    if ((lockers_of(file) & caller) && !(doubt.unexcused & (NO_EXCUSE | caller))) {
        bool is_sure =
            lockers_of(file) == caller && !doubt.has_lost && doubt.causes == CAUSE_LOCKED_STORES;

        return (struct doubt){.causes = is_sure ? 0 : doubt.causes};
    }
    return doubt;
}

/* One that holds the lock counts as the writer of all stores, whenever it took it. */
static unsigned cause_of_undone_stores(const struct file *file, unsigned undoers)
{
    bool by_locker = (lockers_of(file) | file->transaction.lockers) & undoers;

    return file->is_flagged && by_locker ? CAUSE_MAYBE_LOCKED : CAUSE_STORES;
}

void undo(struct file *file, struct undoing how)
{
    struct transaction *transaction = &file->transaction;
    unsigned stores =
        how.was_locked ? CAUSE_LOCKED_STORES : cause_of_undone_stores(file, how.undoers);

    FOR_EACH_IN (open, world.opens) {
        if (open->file != file || open == how.asking)
            continue;

        unsigned holders = holders_of(open);
        struct doubt doubt = {.has_lost = (is_of_transaction(open) || open->stored) &&
                                          differs(file) && !(holders & how.askers)};
        if (is_of_transaction(open) && how.owner_stays)
            doubt.has_lost = false; /* the transaction bears that */
        else if (is_of_transaction(open) && (file->is_flagged || !(holders & how.askers)))
            doubt.causes |= CAUSE_UNDONE;
        if (transaction->stored && can_store(open))
            doubt.causes |= open->opener && open->opener == how.closer ? CAUSE_STORES : stores;
        if (transaction->stored && can_store(open) && (holders & bit_of_process(how.closer)))
            doubt.causes |= CAUSE_MAYBE_LOCKED; /* a lock spares its other holders, but not that */
        add_loss(open, doubt, how.was_locked ? holders & bit_of_process(how.closer) : 0);
    }
    if (how.owner_stays) {
        transaction->is_doomed |= differs(file);
        transaction->is_spoiled |= transaction->changed != 0;
        transaction->cut = file->committed.size;
        forget_changes(file);
    } else {
        finish(file);
    }
    file->has_regrown = file->now.size < file->committed.size;
    file->now = file->committed;
}

/* ---- Beginning ---- */

unsigned expect_begin(const struct handle *handle)
{
    const struct transaction *transaction = &handle->open->file->transaction;

    if (!can_write(handle->open))
        return GIVES_EBADF;
    switch (transaction->phase) {
    case IDLE:
        return GIVES_OK;
    case UNOWNED:
        return GIVES_OK | GIVES_EBUSY;
    case IMPLICIT:
        return (unsigned[]){[STRANGER] = GIVES_EBUSY,
                            [OWNER] = GIVES_OK,
                            [KIN] = GIVES_OK | GIVES_EBUSY}[standing_of(handle)];
    case BEGUN:
        break;
    }
    return handle->process == transaction->owner ? GIVES_EDEADLK : GIVES_EBUSY;
}

void after_asking_to_begin(const struct handle *handle)
{
    struct part *part = part_of(handle->process, handle->open->file);

    part->has_begun = part->takes_turns = true;
}

void after_begin(const struct handle *handle)
{
    struct transaction *transaction = &handle->open->file->transaction;

    /* Changes that it adopts are no better for that. */
    if (transaction->phase != IDLE) {
        transaction->is_doomed |= doubt_of(handle).has_lost;
        transaction->is_spoiled |= doubt_of(handle).causes != 0;
    }
    absolve(handle);
    start(handle->open->file, BEGUN, handle->open, handle->process);
}

/* ---- Commits ---- */

static enum standing standing_to_commit(const struct handle *handle, enum commit how)
{
    const struct file *file = handle->open->file;

    if (how == BY_CALL && file->transaction.phase != BEGUN && can_write(handle->open))
        return OWNER;
    return standing_of(handle);
}

static bool may_be_others_stores(const struct handle *handle)
{
    const struct file *file = handle->open->file;

    return file->transaction.phase == IMPLICIT && file->transaction.stored &&
           (!can_store(handle->open) || (lockers_of(file) & ~bit_of_process(handle->process)));
}

unsigned expect_commit(const struct handle *handle, enum commit how)
{
    const struct file *file = handle->open->file;
    struct doubt doubt = doubt_of(handle);
    unsigned results = GIVES_OK;

    switch (standing_to_commit(handle, how)) {
    case OWNER:
        if (how != BY_CALL && may_be_others_stores(handle))
            results |= GIVES_EBUSY;
        break;
    case KIN:
        if (!differs(file))
            return 0;
        results |= GIVES_EBUSY;
        break;
    case STRANGER:
        if (differs(file))
            results = GIVES_EBUSY;
        else if (file->transaction.changed || how == BY_CALL)
            results |= GIVES_EBUSY;
        break;
    }
    if (doubt.causes || file->transaction.is_spoiled)
        results |= GIVES_EIO;
    if (file->transaction.phase == BEGUN && standing_of(handle) != STRANGER)
        doubt.has_lost = file->transaction.is_doomed;
    return doubt.has_lost ? results & ~GIVES_OK : results;
}

void after_commit(const struct handle *handle, enum commit how)
{
    struct file *file = handle->open->file;

    FOR_EACH_IN (open, world.opens) {
        if (open == handle->open || (file->is_flagged && is_callers(open, handle)))
            forget_loss(&open->doubt);
    }
    if (how == BY_PARTIAL_SYNC && is_ordinary(file))
        return;
    if (standing_to_commit(handle, how) != STRANGER) {
        file->committed = file->now;
        finish(file);
    }
    file->durable = file->committed;
    file->unsynced = 0;
    file->unsynced_stores = 0;
    file->has_unsynced_zeros = false;
}

void after_failed_commit(const struct handle *handle)
{
    struct doubt *doubt = &handle->open->doubt;
    const struct file *file = handle->open->file;

    /* Without the flag, undone page-cache stores fail only the next sync. */
    if (file->is_flagged || (doubt->causes & CAUSE_UNDONE))
        return;
    forget_loss(doubt);
    if (is_ordinary(file) && !(doubt_of(handle).causes & CAUSE_UNDONE))
        doubt->causes = 0;
}

static void commit_pages(struct image *image, const struct file *file, unsigned pages)
{
    if (file->transaction.cut < image->size)
        image_resize(image, file->transaction.cut);
    image_resize(image, file->now.size);
    image_copy(image, &file->now, pages);
}

void after_ranged_commit(struct file *file, unsigned pages)
{
    commit_pages(&file->committed, file, pages);
    commit_pages(&file->durable, file, pages);
    file->transaction.cut = file->now.size;
    forget_stores(file, pages);
}

/* ---- Discards ---- */

unsigned expect_discard(const struct handle *handle)
{
    const struct file *file = handle->open->file;
    unsigned if_doubted = 0;

    FOR_EACH_IN (open, world.opens) {
        if (is_callers(open, handle))
            if_doubted |= open->doubt.causes ? GIVES_OK : 0;
    }
    if (!can_write(handle->open))
        return GIVES_EBADF;
    if (file->is_flagged)
        return file->transaction.phase == BEGUN && standing_of(handle) == KIN ? 0 : GIVES_OK;
    if (file->transaction.phase == IDLE)
        return if_doubted | (is_cut_off(handle) && handle->open->doubt.has_lost ? 0 : GIVES_EINVAL);
    switch (standing_of(handle)) {
    case OWNER:
        return GIVES_OK;
    case KIN:
        return if_doubted ? 0 : GIVES_OK | GIVES_EBUSY;
    case STRANGER:
        break;
    }
    return if_doubted | GIVES_EBUSY;
}

void after_discard(const struct handle *handle, int result)
{
    struct file *file = handle->open->file;
    enum standing standing = standing_of(handle);
    unsigned caller = bit_of_process(handle->process);

    if (result < 0)
        return;
    if (file->transaction.phase != IDLE && (file->is_flagged || standing != STRANGER)) {
        unsigned askers = caller | holders_of(handle->open) | bit_of_process(handle->open->opener);
        bool is_owners = file->transaction.phase != UNOWNED && standing != STRANGER;

        undo(file, (struct undoing){is_owners ? askers | kin_of(file) : caller, handle->open,
                                    .undoers = caller,
                                    .owner_stays = !is_owners && file->transaction.phase == BEGUN});
    }
    absolve(handle);
}

void after_ranged_discard(const struct handle *handle, unsigned pages)
{
    struct file *file = handle->open->file;
    struct image remains = file->committed;

    FOR_EACH_IN (open, world.opens) {
        if (open->file == file && file->transaction.stored && can_store(open) &&
            !is_callers(open, handle))
            add_loss(open,
                     (struct doubt){
                         .causes = cause_of_undone_stores(file, bit_of_process(handle->process)),
                         .has_lost = (open->stored & pages) && !(holders_of(open) & kin_of(file))},
                     0);
    }
    image_resize(&remains, file->transaction.cut);
    image_copy(&file->now, &remains, pages);
    forget_stores(file, pages);
}

/* ---- Power cuts ---- */

bool may_survive(const struct file *file, const struct image *found)
{
    if (!file->unsynced)
        return images_equal(found, &file->durable);
    for (unsigned cell = 0; cell < CELLS_MAX; cell++) {
        uint32_t stamp = found->cells[cell];
        bool is_ordinary_change = stamp == 0 ? file->has_unsynced_zeros
                                             : !(stamp & STAMP_IN_TRANSACTION) &&
                                                   stamp >= file->unsynced && stamp <= world.stamp;

        if (stamp != file->durable.cells[cell] && !is_ordinary_change)
            return false;
    }
    return true;
}
