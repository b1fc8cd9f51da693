/*
 * Noticing that a process has ended, and judging what that means for the transaction.
 *
 * A process that ends with the file open says so in a FLUSH, before it lets go of the file's locks.
 * One that has only a mapping says nothing, and a RELEASE can be late. So whoever is about to
 * depend on the transaction first looks for ends that have not been heard of.
 */
#ifndef FS_TRANSACTION_DEATH_H
#define FS_TRANSACTION_DEATH_H

#include "fs/transaction/state.h"

enum review {
    REVIEW_USUAL,
    REVIEW_WRITEBACK, /* a process that is ending now still has its locks */
    REVIEW_THOROUGH,  /* also of processes that are due to send a FLUSH, and of untrapped stores */
};

/* These need `change`, exclusively. Each returns whether it aborted the transaction. */

/* Looks for ends. `alive` needs no look. */
bool death_review(struct transaction *transaction, pid_t alive, enum review review);

/* Judges the end of a process that is in the FLUSH of its party. */
bool death_judge_closer(struct transaction *transaction, const struct caller *caller,
                        enum fate fate);

/* Watches a living process in the FLUSH of its party, which may keep a mapping. It aborts nothing.
 */
void death_watch_closer(struct transaction *transaction, const struct caller *caller);

/* Finds the stores to direct mappings that no trap reported. It aborts nothing. */
void death_notice_stores(struct transaction *transaction);

/*
 * Waits until each process of the transaction that has begun to die counts as ended, since the
 * caller may have its mutex already. False if one is slow to. The caller holds no lock.
 */
bool death_await_dying(struct transaction *transaction, const struct caller *caller);

/* Whether an open on which the transaction depends, other than `except`, may have ended unheard. */
bool death_may_be_unheard(struct transaction *transaction, const struct party *except);

/* Waits until every such end has been heard. The caller holds no lock. */
void death_await_closes(struct transaction *transaction, const struct party *except);

#endif
