/* Beginning a transaction by asking for one. */
#include "fs/core/writeback.h"
#include "fs/transaction/abort.h"
#include "fs/transaction/death.h"
#include "fs/transaction/hub.h"
#include "fs/transaction/owner.h"
#include "fs/transaction/purge.h"
#include "fs/transaction/queue.h"
#include "pager/mapping.h"

#include <errno.h>

enum verdict {
    VERDICT_JOINED,
    VERDICT_FREE,
    VERDICT_WAIT,
};

/* Nesting would let the inner commit end the outer transaction, half-way. */
static int begin_again(const struct owner *owner, const struct party *begun_on,
                       const struct caller *caller, unsigned flags)
{
    if (owner->process ? caller->process != owner->process : caller->party != begun_on)
        return VERDICT_WAIT;
    if (owner->process && caller->thread != owner->thread)
        return VERDICT_WAIT;
    return flags & FS_BEGIN_AGAIN ? VERDICT_JOINED : -EDEADLK;
}

/*
 * Returns a verdict, or an error. Changes that the caller has made to a flagged file stay its own.
 */
static int judge(struct transaction *transaction, const struct place *place, unsigned flags)
{
    const struct caller *caller = &place->caller;
    const struct guest *guest = state_begun_guest(transaction);

    if (guest)
        return begin_again(&guest->owner, guest->party, caller, flags);
    switch (transaction->owner.kind) {
    case OWNER_COMMAND:
        return queue_is_next_guest(place) ? VERDICT_FREE : VERDICT_WAIT;
    case OWNER_BEGUN:
        return begin_again(&transaction->owner, transaction->founder, caller, flags);
    case OWNER_WRITER:
        return owner_includes(transaction, caller) ? VERDICT_FREE : VERDICT_WAIT;
    case OWNER_STORES:
        return owner_may_claim_stores(transaction, caller) ? VERDICT_FREE : VERDICT_WAIT;
    default:
        return queue_has_earlier(caller, place) ? VERDICT_WAIT : VERDICT_FREE;
    }
}

/*
 * Puts what an ordinary file has gained into its extents, where an abort leaves it. Passthrough
 * starts and then looks at `transactional`, and this does the reverse, so one of them
 * sees the other.
 */
static int set_apart(struct content *content)
{
    struct vmo_mapping_stats mappings = {0};
    int rc = content_lock_writeback(content);

    content->transactional = true;
    vmo_get_mapping_stats(content->vmo, &mappings);
    if (rc == 0 && mappings.untrapped)
        rc = -EOPNOTSUPP;
    if (rc == 0 && mappings.shared)
        rc = vmo_collect_stores(content->vmo, 0, PAGER_MAX_SIZE, true);
    if (rc == 0)
        rc = writeback_file(content);
    content->transactional = rc == 0;
    pthread_mutex_unlock(&content->writeback);
    return rc;
}

/* Under `change`, since a flag may have been set during the wait. */
static int check_flags(struct content *content)
{
    struct inode_row row;

    inode_read(content->inode, &row);
    if (row.flags & FS_IMMUTABLE)
        return -EPERM;
    return row.flags & FS_SYNC ? -EOPNOTSUPP : 0;
}

static int take(struct transaction *transaction, const struct caller *caller, unsigned flags)
{
    struct owner owner = {flags & FS_BEGIN_COMMAND ? OWNER_COMMAND : OWNER_BEGUN, caller->process,
                          caller->thread};

    if (transaction->owner.kind == OWNER_COMMAND)
        return state_add_guest(transaction, owner, caller->party) ? -ENOMEM : VERDICT_JOINED;

    bool continues = state_is_owned(transaction) && owner_has_lost(transaction, caller);
    int rc = transaction->state == TRANSACTION_OWNERLESS ? -EIO : check_flags(transaction->content);

    if (rc == 0 && !transaction->content->transactional)
        rc = set_apart(transaction->content);
    if (rc)
        return rc;
    owner_clear_marks(transaction, caller);
    state_open(transaction, owner, caller->party);
    if (continues)
        state_spoil(transaction);
    return VERDICT_JOINED;
}

/* The kernel's cache is first made to agree with the file, which needs the lock let go. */
static int try_to_begin(struct transaction *transaction, const struct place *place, unsigned flags)
{
    const struct caller *caller = &place->caller;
    int verdict = VERDICT_FREE;

    for (bool prepared = false; verdict == VERDICT_FREE; prepared = true) {
        if (prepared) {
            purge_await(transaction);
            transaction_pull(caller->party);
        }
        pthread_rwlock_wrlock(&transaction->content->change);
        death_review(transaction, caller->process, prepared ? REVIEW_THOROUGH : REVIEW_USUAL);
        verdict = judge(transaction, place, flags);
        if (verdict == VERDICT_FREE && prepared)
            abort_ownerless(transaction);
        if (verdict == VERDICT_FREE && prepared && !purge_is_stale(transaction, 0, UINT64_MAX))
            verdict = take(transaction, caller, flags);
        state_unlock(transaction);
    }
    return verdict;
}

static int wait_and_begin(struct place *place, unsigned flags, fs_canceller *cancelled,
                          void *context)
{
    struct transaction *transaction = place->caller.party->transaction;
    int rc;

    while ((rc = try_to_begin(transaction, place, flags)) == VERDICT_WAIT) {
        if (flags & FS_BEGIN_NOWAIT)
            return -EBUSY;
        rc = queue_wait(place);
        if (rc == 0 && cancelled && cancelled(context))
            rc = -EINTR;
        if (rc)
            break;
    }
    return rc;
}

int transaction_begin(struct party *party, unsigned flags, fs_canceller *cancelled, void *context)
{
    struct transaction *transaction = party->transaction;
    struct caller caller;
    struct place place;

    transaction_lock(party, &caller);
    state_guard(transaction);

    int rc = flags & FS_BEGIN_COMMAND ? (caller.process ? 0 : -ESRCH)
                                      : owner_add_beginner(transaction, caller.process);

    state_unlock(transaction);
    if (rc || (rc = queue_join(&place, &caller)) != 0)
        return rc;
    rc = wait_and_begin(&place, flags, cancelled, context);
    queue_leave(&place);
    return rc;
}
