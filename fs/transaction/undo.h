/*
 * Taking changes out of the VMO and the swap inode. Only pages that changed are touched, and they
 * become stale in the kernel's cache. The caller holds `change` exclusively, and no more. The state
 * is the caller's to move, except that a failure spoils the transaction.
 */
#ifndef FS_TRANSACTION_UNDO_H
#define FS_TRANSACTION_UNDO_H

#include "fs/transaction/state.h"

/* Returns the file to its last commit. 1 if it differed, 0 if not, or an error. */
int undo_all(struct transaction *transaction);

/* Returns pages [first, end) to the last commit, as far as the present size. */
int undo_pages(struct transaction *transaction, uint64_t first, uint64_t end);

/* Marks pages [first, end) unmodified, as they are. */
int undo_forget_pages(struct transaction *transaction, uint64_t first, uint64_t end);

/* Adds the bytes that differ from the last commit to a set. `change` may be shared. */
void undo_list_changes(struct transaction *transaction, struct ranges *changes);

/* Lets go of the swap inode and the cut, after a commit. The caller holds `writeback` too. */
void undo_retire(struct content *content);

#endif
