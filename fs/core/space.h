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
 * A mapping's lasting reservation pays for each version of a page with the one before. A snapshot
 * keeps that one, so it reserves again for the first *copies*. Returns the pages that it added, or
 * -ENOSPC. The caller holds no lock.
 */
int64_t space_reserve_copies(struct content *content);
void space_release_copies(struct content *content, uint64_t pages);

/* For a writeback: releases those that no mapping needs now, and those that a run of pages takes.
 */
void space_trim_copies(struct content *content);
void space_spend_copies(struct content *content, uint64_t first, uint64_t end);

/*
 * Whether more is reserved than the log can hold at once. A mapping's lasting reservation does that
 * once it has filled holes or copied shared pages, so its later versions must go a batch at a time.
 */
bool space_is_overdrawn(struct fs *fs);

#endif
