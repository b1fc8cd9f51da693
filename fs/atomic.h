/*
 * Atomic files: changes that reach the index only when the file is synced.
 *
 * Until then a transaction lives in three places. Its dirty pages, holes and size are in the VMO.
 * The least size that it has had is the content's `cut`. The pages that memory had no room for are
 * in the *swap inode*, an orphan, which recovery deletes like any other. A commit moves all three
 * into the file's extents in one journal transaction (sync.c), and a discard drops them.
 *
 * Joining, leaving and losing do nothing for a file that is not atomic.
 */
#ifndef FS_ATOMIC_H
#define FS_ATOMIC_H

#include "fs/file.h"
#include "fs/txn.h"

/*
 * Makes an open part of the transaction, under `change`. -EBUSY if another process has begun it,
 * unless `any_process`.
 */
int atomic_join(struct fs_file *file, bool any_process);

/* For an open that is ending: discards the transaction if the open was part of it. */
void atomic_leave(struct fs_file *file);

/*
 * Whether a kernel writeback of the page at `offset` is to be ignored. Under `change`.
 */
bool atomic_is_discarding(struct content *content, uint64_t offset);

/* Makes every commit fail until the transaction is discarded. */
void atomic_lose(struct content *content);

/* 0 if this open may commit now, as it always may if the file is not atomic. Under `change`. */
int atomic_may_commit(struct fs_file *file);

/* Frees memory by moving dirty pages to the swap inode. The caller holds `writeback`. */
int atomic_swap_out(struct content *content);

/* Makes pages [first, end) a pending hole. The caller holds `change`, and no more. */
int atomic_punch(struct content *content, uint64_t first, uint64_t end);

/* Moves the swapped pages of [first, end) into the file's extents, in the commit's transaction. */
int atomic_swap_in(struct txn *txn, struct content *content, uint64_t first, uint64_t end);

/* Starts a new transaction. The caller holds `change` exclusively, and `writeback`. */
void atomic_finish(struct content *content);

#endif
