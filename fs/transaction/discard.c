/* Taking changes back on request. */
#include "fs/transaction/abort.h"
#include "fs/transaction/death.h"
#include "fs/transaction/owner.h"
#include "fs/transaction/purge.h"
#include "fs/transaction/undo.h"

#include <errno.h>

static bool is_stranger(struct transaction *transaction, const struct caller *caller)
{
    if (transaction->owner.kind == OWNER_STORES)
        return !owner_may_claim_stores(transaction, caller);
    return state_is_owned(transaction) && !owner_includes(transaction, caller);
}

static enum abort_cause cause_of(struct transaction *transaction, const struct caller *caller)
{
    bool commands =
        transaction->owner.kind == OWNER_COMMAND && caller->party == transaction->founder;
    const struct guest *guest = state_find_guest(transaction, caller->party, 0);

    if (commands || (guest && guest->owner.kind == OWNER_COMMAND))
        return ABORT_COMMAND_FAILED;

    /* A guest knows of its own changes alone, and the command must hear if more than those go. */
    guest = state_begun_guest(transaction);
    if (guest && (guest->found_changes || transaction->state == TRANSACTION_SPOILED ||
                  owner_is_out_of_turn(transaction, caller)))
        return ABORT_DISCARDED;
    return is_stranger(transaction, caller) ? ABORT_DISCARDED : ABORT_REQUESTED;
}

static bool holds_lock(struct transaction *transaction, const struct caller *caller)
{
    return transaction->untraced && !state_has_founder(transaction) &&
           owner_has_company(transaction, caller) &&
           owner_find_lock(transaction, caller, false) == HOLDER_CALLER;
}

static int discard_all(struct transaction *transaction, const struct caller *caller)
{
    struct abort abort = {cause_of(transaction, caller), caller,
                          .held_lock = holds_lock(transaction, caller)};

    if (transaction->owner.kind == OWNER_COMMAND)
        abort.owner_leaves = caller->party == transaction->founder;
    else
        abort.owner_leaves = abort.cause == ABORT_REQUESTED;
    owner_end_turn(transaction, caller);
    return abort_transaction(transaction, &abort);
}

/* Whose changes those pages held is not known, so whoever else may have made them is told. */
static void warn_others(struct transaction *transaction, const struct caller *caller)
{
    if (is_stranger(transaction, caller) && transaction->content->changed) {
        abort_log(transaction, &(struct abort){ABORT_DISCARDED, caller, .name = NULL});
        if (state_has_founder(transaction))
            state_spoil(transaction);

        /* A stranger may still commit the rest, but the owner must not. */
        FOR_EACH_PARTY (party, transaction)
            party->trimmed |= party->member;
    }
    if (transaction->untraced)
        abort_cast_doubt(transaction, caller,
                         holds_lock(transaction, caller) ? DOUBT_UNLESS_LOCKED : DOUBT_ALWAYS);
}

static uint64_t end_of(uint64_t offset, uint64_t length)
{
    return offset + min_u64(length, UINT64_MAX - offset);
}

static int discard(struct transaction *transaction, const struct caller *caller, uint64_t offset,
                   uint64_t length)
{
    bool whole = offset == 0 && length == UINT64_MAX;
    bool flagged = state_is_flagged(transaction);

    if (!transaction->guarded)
        return -EINVAL;
    death_notice_stores(transaction);
    if (!state_is_owned(transaction) || (!flagged && is_stranger(transaction, caller))) {
        if (whole)
            abort_ownerless(transaction);
        if ((whole && owner_clear_marks(transaction, caller)) || flagged)
            return 0;
        return state_is_owned(transaction) ? -EBUSY : -EINVAL;
    }
    if (whole)
        return discard_all(transaction, caller);
    if (length == 0)
        return 0;
    warn_others(transaction, caller);
    return undo_pages(transaction, offset / FS_PAGE_SIZE,
                      divide_up(end_of(offset, length), FS_PAGE_SIZE));
}

/* Stores that are still in the kernel's cache are brought in first, to be undone with the rest. */
static void prepare(struct party *party, struct caller *caller)
{
    if (transaction_concerns(party))
        transaction_pull(party);
    transaction_lock(party, caller);

    /* An abort that was noticed just now leaves its marks only with its purge. */
    if (purge_is_stale(party->transaction, 0, UINT64_MAX)) {
        state_unlock(party->transaction);
        purge_await(party->transaction);
        transaction_lock(party, caller);
    }
}

int transaction_discard(struct party *party, uint64_t offset, uint64_t length, bool anyones)
{
    struct transaction *transaction = party->transaction;
    struct caller caller;

    prepare(party, &caller);

    int rc = anyones || !is_stranger(transaction, &caller)
                 ? discard(transaction, &caller, offset, length)
                 : -EBUSY;

    state_unlock(transaction);
    purge_await(transaction);
    return rc;
}

/* A range that reaches the end of the file covers its last page, whole or not. */
int transaction_forget_writes(struct party *party, uint64_t offset, uint64_t length)
{
    struct transaction *transaction = party->transaction;
    uint64_t end = end_of(offset, length);
    struct caller caller;
    int rc = -EBUSY;

    transaction_lock(party, &caller);
    end = end >= vmo_stream_size(transaction->content->vmo) ? EXTENT_PAGES_MAX : end / FS_PAGE_SIZE;

    bool stranger = is_stranger(transaction, &caller);

    if (stranger && state_is_flagged(transaction))
        warn_others(transaction, &caller);
    if (!stranger || state_is_flagged(transaction))
        rc = undo_forget_pages(transaction, divide_up(offset, FS_PAGE_SIZE), end);
    state_unlock(transaction);
    return rc;
}
