/* Deciding whether a change may be made, and whose it is. */
#include "fs/process/mutexes.h"
#include "fs/transaction/abort.h"
#include "fs/transaction/death.h"
#include "fs/transaction/hub.h"
#include "fs/transaction/owner.h"
#include "fs/transaction/purge.h"
#include "fs/transaction/queue.h"
#include "util/clock.h"
#include "util/log.h"

#include <errno.h>

/*
 * The writebacks of a process that is ending come in one burst, so one look for each is enough,
 * unless it was born since the last.
 */
#define WRITEBACK_REVIEW_INTERVAL MILLISECOND

/* ---- Changes that can be traced ---- */

/* On an ordinary file, the rest of an undone transaction would land by itself. */
static bool is_cut_off(struct transaction *transaction, const struct caller *caller)
{
    return owner_is_spoiled(transaction, caller) && !state_is_flagged(transaction) &&
           !owner_includes(transaction, caller);
}

/* Whether the change needs nothing recorded. Under `change`. */
static bool is_admitted(struct transaction *transaction, const struct caller *caller, bool mapped)
{
    const struct party *party = caller->party;

    if (!transaction->content->transactional)
        return !party->spoiled;

    const struct writer *writer = state_find_writer(transaction, caller->process);
    bool known = !caller->process || (writer && writer->active && (writer->mapped || !mapped));

    return known && party->member && transaction->content->changed &&
           owner_includes(transaction, caller) && !death_may_be_unheard(transaction, party);
}

/*
 * Whether a flagged file has stores through the page cache that the caller cannot have made, as it
 * has no mapping. Its change would make it their owner. The caller holds no lock.
 */
static bool meets_others_stores(struct transaction *transaction, const struct caller *caller)
{
    const struct fs_kernel *kernel = &transaction->hub->kernel;
    bool others_could = false;
    bool has_mapped = false;
    char path[PATH_MAX];

    pthread_rwlock_rdlock(&transaction->content->change);

    bool ownerless = transaction->owner.kind <= OWNER_STORES && state_is_flagged(transaction);
    bool arrived = transaction->untraced;
    bool may_ask = !transaction->size_untaken;

    FOR_EACH_PARTY (party, transaction) {
        others_could |= party->cached && !owner_uses(caller, party);
        has_mapped |= party->named && owner_uses(caller, party);
    }
    pthread_rwlock_unlock(&transaction->content->change);
    if (!ownerless || !others_could || has_mapped || !kernel->has_stores)
        return false;
    return (arrived || (may_ask && kernel->has_stores(kernel->context, ino_of(transaction)))) &&
           proc_find_mapping(caller->thread, kernel->device, ino_of(transaction), path) == 0;
}

/* Once its holder is dead, a mutex can no longer be seen. The caller holds no lock. */
static bool relies_on_mutex(struct transaction *transaction, const struct caller *caller)
{
    pthread_rwlock_rdlock(&transaction->content->change);

    bool matters = !state_has_founder(transaction) && state_is_flagged(transaction);

    pthread_rwlock_unlock(&transaction->content->change);
    return matters && mutexes_are_held(caller->process, caller->thread);
}

/* A flagged file that has no definite owner gets one. */
static int claim(struct transaction *transaction, const struct caller *caller)
{
    if (transaction->state == TRANSACTION_IDLE ? queue_has_earlier(caller, NULL)
                                               : !owner_may_claim_stores(transaction, caller))
        return -EBUSY;
    state_open(transaction, (struct owner){OWNER_WRITER, caller->party->opener, caller->thread},
               caller->party);
    return 0;
}

static int admit(struct transaction *transaction, const struct caller *caller, bool mapped)
{
    struct party *party = caller->party;
    int rc;

    if (is_cut_off(transaction, caller))
        return -EIO;
    abort_ownerless(transaction);
    if (!transaction->content->transactional)
        return 0;
    if (party->ended || transaction->state == TRANSACTION_OWNERLESS)
        return -EIO;
    if (transaction->owner.kind <= OWNER_STORES)
        rc = claim(transaction, caller);
    else
        rc = owner_includes(transaction, caller) ? 0 : -EBUSY;
    if (rc)
        return rc;
    party->member = true;
    return state_add_writer(transaction, caller->process, mapped);
}

static int enter(struct party *party, pid_t process, enum change_kind kind, struct caller *caller)
{
    struct transaction *transaction = party->transaction;
    pthread_rwlock_t *change = &transaction->content->change;
    bool guarded = transaction->guarded;
    int rc = 0;

    if (guarded)
        owner_identify(party, process, caller);
    if (kind == CHANGE_SHARED)
        pthread_rwlock_rdlock(change);
    else
        pthread_rwlock_wrlock(change);
    if (!transaction->guarded || (guarded && is_admitted(transaction, caller, process)))
        return 0;
    pthread_rwlock_unlock(change);

    if (!guarded)
        owner_identify(party, process, caller);
    death_await_closes(transaction, party);

    bool intrudes = !process && meets_others_stores(transaction, caller);
    bool mutex = relies_on_mutex(transaction, caller);

    pthread_rwlock_wrlock(change);
    if (transaction->state == TRANSACTION_IDLE && transaction_has_holder(party))
        death_notice_stores(transaction); /* or this change would make them its own */
    intrudes &= !death_review(transaction, caller->process, REVIEW_USUAL);
    if (kind == CHANGE_BY_NAME && state_is_flagged(transaction) && !state_has_founder(transaction))
        rc = -EPERM;
    else if (process && owner_outlived(transaction, caller))
        rc = -EIO;
    else if (intrudes && owner_find_lock(transaction, caller, false) != HOLDER_CALLER)
        rc = -EBUSY;
    else
        rc = admit(transaction, caller, process);
    transaction->mutex |= mutex && rc == 0;
    state_check(transaction);
    if (rc)
        pthread_rwlock_unlock(change);
    return rc;
}

int transaction_enter(struct party *party, enum change_kind kind)
{
    struct caller caller;

    return enter(party, 0, kind, &caller);
}

int transaction_enter_store(struct party *party, pid_t process)
{
    struct caller caller;
    int rc = enter(party, process, CHANGE_SHARED, &caller);

    if (rc == -EBUSY)
        return queue_keep_store(&caller);
    queue_drop_store(party, process);
    return rc;
}

/* ---- The kernel's cache ---- */

static void log_loss(struct transaction *transaction, const char *cause)
{
    char label[INODE_LABEL_SIZE];

    if (transaction->state != TRANSACTION_OPEN)
        return;
    state_spoil(transaction);
    transaction->hub->counters.aborted++;
    log_line(LOG_WARNING, "%s: the transaction of process %d (%s) cannot commit: %s",
             inode_label(transaction->content->inode, label), transaction->owner.process,
             watch_name(transaction->watch), cause);
}

static bool is_review_due(struct transaction *transaction)
{
    FOR_EACH_PARTY (party, transaction) {
        if (party->closing && party->cached)
            return clock_now() > transaction->review + WRITEBACK_REVIEW_INTERVAL ||
                   proc_last_pid() != transaction->last_pid;
    }
    return false;
}

static bool needs_recording(struct transaction *transaction, uint64_t offset, uint64_t end)
{
    if (!transaction->guarded)
        return false;
    if (purge_is_stale(transaction, offset, end))
        return true;
    return transaction->content->transactional &&
           (!transaction->untraced || is_review_due(transaction));
}

/* Whoever stored to a stale page loses that store with it. */
static void record_writeback(struct transaction *transaction, uint64_t offset, uint64_t end)
{
    bool all_stale = true;

    for (uint64_t at = offset; at < end && all_stale; at += FS_PAGE_SIZE)
        all_stale = purge_is_stale(transaction, at, at + 1);
    if (!all_stale && transaction->content->transactional) {
        bool first = !transaction->untraced;

        state_add_stores(transaction);
        if (first)
            owner_note_mapped_lock(transaction);
        if (is_review_due(transaction) && death_review(transaction, 0, REVIEW_WRITEBACK))
            purge_owe_range(transaction, offset, end);
    }
    if (!purge_is_stale(transaction, offset, end))
        return;
    purge_note_refusal(transaction, offset, end);

    /* No abort made it stale, so its writer's other stores are alive, and now only a part. */
    if (!transaction->stale_doubt && transaction->content->transactional)
        state_add_stores(transaction);
    abort_cast_doubt(transaction, NULL,
                     transaction->stale_doubt ? transaction->stale_doubt : DOUBT_ALWAYS);
    log_loss(transaction, "a store through the page cache met a page that was being undone");
}

void transaction_enter_writeback(struct party *party, uint64_t offset, uint64_t end)
{
    struct transaction *transaction = party->transaction;
    pthread_rwlock_t *change = &transaction->content->change;

    party->named = true;
    pthread_rwlock_rdlock(change);
    if (!needs_recording(transaction, offset, end))
        return;
    pthread_rwlock_unlock(change);
    pthread_rwlock_wrlock(change);
    record_writeback(transaction, offset, end);
    state_check(transaction);
}

bool transaction_is_stale(struct party *party, uint64_t offset)
{
    return purge_is_stale(party->transaction, offset, offset + 1);
}

void transaction_lose_writeback(struct party *party, uint64_t offset, uint64_t end)
{
    struct transaction *transaction = party->transaction;

    if (!transaction->guarded)
        return;
    pthread_rwlock_wrlock(&transaction->content->change);
    if (transaction->state != TRANSACTION_IDLE)
        ranges_add(&transaction->unlisted, align_down(offset, FS_PAGE_SIZE),
                   align_up(end, FS_PAGE_SIZE));
    log_loss(transaction, "the volume refused a page that was stored through the page cache");
    state_unlock(transaction);
}

static bool may_be_stored_to(struct content *content, uint64_t offset, uint64_t end)
{
    struct vmo_range range;
    size_t found = 1;

    pthread_mutex_lock(&content->writeback);
    if (!content->swap)
        vmo_query_dirty(content->vmo, offset, end - offset, &range, 1, &found, NULL);
    pthread_mutex_unlock(&content->writeback);
    return found > 0;
}

/*
 * The kernel copies a write into its cache before it asks. If the page was dirty there, the purge
 * brings it here, stale, and that spoils the transaction. But it may have come a moment ago.
 */
void transaction_lose_write(struct party *party, uint64_t offset, uint64_t end)
{
    struct transaction *transaction = party->transaction;
    struct content *content = transaction->content;

    if (!transaction->guarded)
        return;
    offset = align_down(min_u64(offset, FS_SIZE_MAX), FS_PAGE_SIZE);
    end = align_up(min_u64(end, FS_SIZE_MAX), FS_PAGE_SIZE);
    pthread_rwlock_wrlock(&content->change);
    if (transaction->untraced && may_be_stored_to(content, offset, end))
        log_loss(transaction, "a write was refused on a page that it had stored to");
    transaction->resized |= content->size_doubtful && offset < end;
    if (content->transactional || content->size_doubtful || party->spoiled)
        purge_owe_range(transaction, offset, end);
    state_unlock(transaction);
}

void transaction_drop_refused(struct party *party, uint64_t offset, uint64_t end)
{
    struct transaction *transaction = party->transaction;

    pthread_rwlock_wrlock(&transaction->content->change);
    state_guard(transaction);
    purge_owe_range(transaction, offset, end);
    state_unlock(transaction);
}

bool transaction_misplaces_append(struct party *party, uint64_t offset)
{
    struct transaction *transaction = party->transaction;

    if (!transaction->content->size_doubtful)
        return false;
    if (offset != vmo_stream_size(transaction->content->vmo))
        return true;
    if (!purge_is_stale(transaction, 0, UINT64_MAX))
        transaction->content->size_doubtful = false;
    return false;
}

/* ---- For other changes ---- */

void transaction_spoil(struct party *party)
{
    log_loss(party->transaction, "a change failed half-way");
}

bool transaction_is_open(struct party *party)
{
    return party->transaction->state != TRANSACTION_IDLE;
}

bool transaction_has_holder(struct party *party)
{
    if (!party->transaction->content->mappers)
        return false;
    state_guard(party->transaction);
    FOR_EACH_PARTY (other, party->transaction) {
        if (other->holding)
            return true;
    }
    return false;
}

void transaction_follow_flag(struct party *party)
{
    struct transaction *transaction = party->transaction;

    if (state_is_flagged(transaction))
        state_guard(transaction);
    transaction->content->transactional =
        transaction->state != TRANSACTION_IDLE || state_is_flagged(transaction);
}
