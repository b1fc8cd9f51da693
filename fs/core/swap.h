/*
 * Where a transaction's pages go when memory has no room for them: the *swap inode*, an orphan,
 * which recovery deletes like any other. A commit moves its extents into the file,
 * and copies nothing.
 */
#ifndef FS_CORE_SWAP_H
#define FS_CORE_SWAP_H

#include "fs/core/content.h"
#include "fs/core/update.h"

/* Frees memory by moving dirty pages to the swap inode. The caller holds `writeback`. */
int swap_out(struct content *content);

/* Moves the swapped pages of [first, end) into the file's extents, as a part of the commit. */
int swap_in(struct update *update, struct content *content, uint64_t first, uint64_t end);

/* Forgets what is swapped of pages [first, end). The caller holds `writeback` and `map`. */
int swap_punch(struct content *content, uint64_t first, uint64_t end);

/* Deletes a swap inode that no content names any more. Accepts NULL. The caller lacks `map`. */
void swap_drop(struct inode *swap);

#endif
