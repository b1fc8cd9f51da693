/*
 * Space for the rows that a flush or a commit will add, since neither may fail for them. It is kept
 * in the content's `splits`.
 */
#ifndef FS_CORE_ROW_SPACE_H
#define FS_CORE_ROW_SPACE_H

#include "fs/core/inode.h"

/*
 * A transaction's punch adds its rows at the commit, which must not fail for them. So this reserves
 * for a punch of the pages [first, end), until the transaction ends. It may flush: the caller holds
 * no lock past `change`.
 */
int space_reserve_split(struct content *content, uint64_t first, uint64_t end);

/*
 * The same for the rows that a snapshot saves when the extents of [first, end) go, which must not
 * fail either. Outside a transaction, release it once they have gone.
 */
int space_reserve_drop(struct content *content, uint64_t first, uint64_t end);

/*
 * The same for the commit of a run of pages that has just been swapped. The write was accepted, so
 * this takes what room there is, and later ones are refused sooner. The caller holds `writeback`.
 */
void space_reserve_swapped(struct content *content, uint64_t first, uint64_t end);

/* For a new snapshot, with `sharing` held: reserves for a content with DROPS_UNCOVERED. */
int space_cover_drops(struct content *content);

void space_release_splits(struct content *content);

#endif
