/*
 * Space for pages that are about to be dirtied.
 *
 * While the volume has room, the pager's dirty pool stands on one large reservation and a write
 * raises no request. As room runs out the pool is closed, and each DIRTY request reserves its own.
 */
#ifndef FS_CORE_SPACE_H
#define FS_CORE_SPACE_H

#include "fs/core/inode.h"

struct pool {
    pthread_mutex_t lock;
    uint64_t pool; /* pages reserved for the pool, and for its pages' rows */
    bool open;     /* the pager's dirty limit follows `pool`, and is not 0 */
    unsigned suspensions;

    /* Shared from judging what a change gives back until it is reserved; a new snapshot excludes
     * it. */
    pthread_rwlock_t sharing;
};

void pool_init(struct pool *pool);

/*
 * Fits the pool to the room that is left. Pages that were written back take room of their own, so
 * call it before WRITEBACK_END returns their place in the pool, and again after.
 */
void pool_balance(struct fs *fs);

/* Frees the room that is only set aside: the pool, dirty pages' reservations, deleted files. */
void space_gather(struct fs *fs);

/* The same, and the pool stays closed until each such call has had its pool_resume. */
void pool_suspend(struct fs *fs);
void pool_resume(struct fs *fs);

/*
 * Reserves for the first of the `count` pages from `first`, and for as many more as there is room
 * for. Returns their number, or an error. May flush: the caller holds no lock past `change`.
 */
int64_t space_reserve_dirty(struct content *content, uint64_t first, uint64_t count);

/*
 * A transaction's punch adds its rows at the commit, which must not fail for them. So this reserves
 * for a punch of the pages [first, end), until the transaction ends. It may flush, as above.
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

/*
 * Whether more is reserved than the log can hold at once. A mapping's lasting reservation does that
 * once it has filled holes or copied shared pages, so its later versions must go a batch at a time.
 */
bool space_is_overdrawn(struct fs *fs);

void space_release_splits(struct content *content);

#endif
