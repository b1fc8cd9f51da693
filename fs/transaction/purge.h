/*
 * Making the kernel's page cache drop what was undone.
 *
 * That waits for the kernel, which in turn may be waiting for the very WRITE or SETATTR that led to
 * the abort. So an abort only records the debt. It is paid by the next thread that may wait: one
 * that needs the cache to be right, or one that has just sent a reply (fs_purge).
 */
#ifndef FS_TRANSACTION_PURGE_H
#define FS_TRANSACTION_PURGE_H

#include "fs/transaction/state.h"

/* Makes byte ranges stale, and empties the set. Under `change`, exclusively. */
void purge_owe(struct transaction *transaction, struct ranges *ranges);

/* The same for the pages that one range touches. */
void purge_owe_range(struct transaction *transaction, uint64_t offset, uint64_t end);

/* Owes one if there are forks to sort, which waits as long. Under `change`, exclusively. */
void purge_owe_for_forks(struct transaction *transaction);

/* Says that a writeback of stale pages is being left out. Under `change`, exclusively. */
void purge_note_refusal(struct transaction *transaction, uint64_t offset, uint64_t end);

/* Under `change`. */
bool purge_is_stale(const struct transaction *transaction, uint64_t offset, uint64_t end);

/* Makes the kernel drop ranges now, and marks nothing stale. It waits as purge_await does. */
void purge_ranges(struct transaction *transaction, const struct ranges *ranges);

/*
 * Returns once nothing that was stale at the call is. The caller holds no lock, and serves no READ,
 * WRITE, SETATTR or RELEASE.
 */
void purge_await(struct transaction *transaction);

#endif
