/*
 * Inodes with no name, and truncations too large for one update.
 *
 * Both are undone in steps, each a small update that leaves the rows consistent. An ORPHAN row
 * tells recovery to take the remaining steps. An orphan stays in the inode cache until it is
 * reclaimed, which is when it is both forgotten and closed.
 *
 *   O1  An orphan has no links.
 *   O2  Only an orphan is forgotten or due. One that is forgotten never gets a name again.
 *   O3  `due` counts each due orphan until its reclaim has ended, so orphan_wait misses none.
 */
#ifndef FS_CORE_ORPHAN_H
#define FS_CORE_ORPHAN_H

#include "fs/core/inode.h"

struct orphans {
    pthread_mutex_t lock;
    pthread_cond_t changed;
    size_t due;        /* closed ones that hold pages, and are expected to be forgotten */
    size_t reclaiming; /* those of them that are being deleted now */
    uint64_t last_due; /* when one last became due */
};

void orphans_init(struct orphans *orphans);

/* Takes note of an inode that has just lost its last link. Called as its update ends. */
void orphan_adopt(struct inode *inode);

/* An orphan that is still known by number may be given a name. update_end then revives it. */
bool orphan_is_known(struct inode *inode);
void orphan_revive(struct inode *inode);

/* Reclaims the inode if it is a forgotten orphan that is not open. The caller holds no lock. */
void orphan_review(struct inode *inode);

/* Forgets an orphan, and reviews it. */
void orphan_forget(struct inode *inode);

/* Gives the files that were just deleted a moment to return their space. */
void orphan_wait(struct fs *fs);

/* Drops an inode's extents past `size`, and lowers its stored size to that. Keep page-ins away. */
int orphan_truncate(struct inode *inode, uint64_t size);

/* In an update: 0 if some truncation is between two of its steps, and otherwise -ENOENT. */
int orphan_find_truncation(struct fs *fs);

/* Reclaims the orphans that were left for lack of room. One thread at a time, with no lock held. */
int orphan_resume(struct fs *fs);

/* Finishes with every ORPHAN row. For a volume that is opening, or closing with no file open. */
int orphan_recover(struct fs *fs);
void orphan_forget_all(struct fs *fs);

#endif
