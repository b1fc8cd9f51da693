/* Whether a sync may commit, and what follows when it has. fs/data/sync.c does the saving. */
#include "fs/transaction/death.h"
#include "fs/transaction/hub.h"
#include "fs/transaction/owner.h"
#include "fs/transaction/purge.h"
#include "fs/transaction/undo.h"

#include <errno.h>

bool transaction_is_cached(struct party *asker)
{
    struct transaction *transaction = asker->transaction;
    pthread_mutex_t *hub_lock = &transaction->hub->lock;
    bool cached = false;

    /* Together, the two locks hold the list still whether the file is guarded or not. */
    pthread_rwlock_rdlock(&transaction->content->change);
    pthread_mutex_lock(hub_lock);
    FOR_EACH_PARTY (party, transaction)
        cached |= party->cached;
    pthread_mutex_unlock(hub_lock);
    pthread_rwlock_unlock(&transaction->content->change);
    return cached;
}

void transaction_pull(struct party *party)
{
    struct transaction *transaction = party->transaction;
    const struct fs_kernel *kernel = &transaction->hub->kernel;

    if (kernel->pull && transaction_is_cached(party))
        kernel->pull(kernel->context, ino_of(transaction));
}

bool transaction_concerns(struct party *party)
{
    struct transaction *transaction = party->transaction;

    if (!transaction->guarded)
        return false;
    death_await_closes(transaction, party);
    purge_await(transaction);
    pthread_rwlock_rdlock(&transaction->content->change);

    bool concerns = transaction->content->transactional || party->doubt;

    FOR_EACH_PARTY (each, transaction)
        concerns |= each->spoiled;
    pthread_rwlock_unlock(&transaction->content->change);
    return concerns;
}

void transaction_prepare_commit(struct party *party, bool pull, struct caller *caller)
{
    struct transaction *transaction = party->transaction;

    owner_identify(party, 0, caller);
    death_await_closes(transaction, party);
    purge_await(transaction);
    if (pull && transaction->content->transactional)
        transaction_pull(party);
    caller->meets_dying = !death_await_dying(transaction, caller);
}

/* A program that knows nothing of transactions hears of a loss once, as it would from Linux. */
static int check_marks(struct transaction *transaction, const struct caller *caller)
{
    struct party *party = caller->party;

    if (owner_has_lost(transaction, caller))
        return -EIO;
    if (party->doubt == DOUBT_NONE)
        return 0;
    party->doubt = DOUBT_NONE;
    return -EIO;
}

static bool is_callers(struct transaction *transaction, const struct caller *caller)
{
    if (transaction->owner.kind == OWNER_WRITER && !owner_includes(transaction, caller))
        return false;
    return !transaction->untraced || owner_may_claim_stores(transaction, caller) ||
           (transaction->owner.kind == OWNER_WRITER && !owner_has_company(transaction, caller));
}

/* A flagged file's transaction that nobody began. */
static int judge_implicit(struct transaction *transaction, const struct caller *caller,
                          bool anyones)
{
    bool own = is_callers(transaction, caller);

    if (!own && !(anyones && caller->party->writable))
        return -EBUSY;
    return transaction->state == TRANSACTION_SPOILED || check_marks(transaction, caller) ? -EIO : 1;
}

static int judge(struct transaction *transaction, const struct caller *caller, bool anyones)
{
    if (state_has_founder(transaction) && owner_includes(transaction, caller)) {
        if (transaction->state == TRANSACTION_SPOILED)
            return -EIO;
        if (!owner_is_out_of_turn(transaction, caller))
            return 1;
    }
    if (state_is_owned(transaction) && !state_has_founder(transaction))
        return judge_implicit(transaction, caller, anyones);
    if (transaction->content->changed)
        return caller->party->spoiled ? -EIO : -EBUSY;
    return check_marks(transaction, caller);
}

int transaction_judge_commit(const struct caller *caller, bool anyones)
{
    struct transaction *transaction = caller->party->transaction;

    if (!transaction->guarded)
        return 0;
    if (death_review(transaction, caller->process, REVIEW_THOROUGH))
        return -ERESTART;
    if (owner_outlived(transaction, caller))
        return -ESRCH;

    int rc = caller->meets_dying ? -EBUSY : judge(transaction, caller, anyones);

    transaction->hub->counters.refused_commits += rc < 0;
    state_check(transaction);
    return rc;
}

void transaction_committed(const struct caller *caller)
{
    struct transaction *transaction = caller->party->transaction;

    undo_retire(transaction->content);
    transaction->hub->counters.committed++;
    owner_end_turn(transaction, caller);
    if (transaction->owner.kind == OWNER_COMMAND && caller->party != transaction->founder) {
        state_restart(transaction, TRANSACTION_OPEN);
        transaction->hub->counters.begun++;
    } else {
        state_end(transaction, TRANSACTION_IDLE);
    }
    state_check(transaction);
}
