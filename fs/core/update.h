/*
 * A filesystem update: a journal update, and the inodes that change with it.
 *
 * Updates run one at a time, so what one reads stays true until it ends, and no other lock is
 * needed to change names or attributes. Inside one, never wait for the pager or a flush.
 *
 *     struct update update;
 *     int rc = update_begin(fs, JOURNAL_NEW, &update);
 *     return rc ? rc : update_end(&update, the_work(&update));
 */
#ifndef FS_CORE_UPDATE_H
#define FS_CORE_UPDATE_H

#include "fs/core/inode.h"
#include "fs/history/extent.h"

#define UPDATE_INODES_MAX (2 * FS_SYNC_FILES_MAX)

struct update_edit {
    struct inode *inode;
    struct inode_row row;
    uint64_t writes; /* the inode's count when its write time was folded into `row` */
    bool created;
    bool removed;
};

struct update {
    struct fs *fs;
    struct journal_update *journal;
    struct timespec now;
    bool promised; /* its work sets this if it has a reservation, and must not lack space */
    size_t count;
    struct update_edit edits[UPDATE_INODES_MAX];
};

/* -EROFS on a read-only or failed volume. */
int update_begin(struct fs *fs, enum journal_claim claim, struct update *update);

/*
 * Gives the copy of an inode's row that is stored when the update ends; asking again gives the
 * same copy. An inode whose links fall to 0 becomes an orphan then, with no more work. -EROFS for
 * one of a snapshot.
 */
int update_edit(struct update *update, uint64_t ino, struct inode_row **row);

/* Edits an inode, even one that is being deleted, and gives its extents as they are edited. */
int update_edit_extents(struct update *update, struct inode *inode, struct extent_map *map);

/* Change any other FILE row of an inode that the update edits. */
int update_put(struct update *update, const struct journal_key *key, const void *value,
               size_t length);
int update_delete(struct update *update, const struct journal_key *key);

/* Deletes the row of an orphan that has no other rows left. */
int update_remove(struct update *update, struct inode *inode);

/* Makes a new inode. Its row is zero but for the four times. */
int update_create(struct update *update, uint64_t *ino, struct inode_row **row);

/*
 * Applies the update if `rc` is 0, and otherwise drops it. Returns the first error. It is
 * durable after the next commit, which comes within the flush interval.
 */
int update_end(struct update *update, int rc);

/* A piece of work. It may be run again, so it keeps no state from a failed try. */
typedef int update_work(struct update *update, void *context);

/* Runs `work` in an update. */
int update_try(struct fs *fs, enum journal_claim claim, update_work *work, void *context);

/*
 * Runs `work` in an update. If space runs out, it gathers what is only set aside (the dirty
 * pool, reservations, orphans) and tries again. The caller holds no lock.
 */
int update_run(struct fs *fs, enum journal_claim claim, update_work *work, void *context);

#endif
