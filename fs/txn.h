/*
 * A filesystem transaction: a journal transaction, and the inodes that change with it.
 *
 * Transactions run one at a time, so what one reads stays true until it ends, and no other lock is
 * needed to change names or attributes. Inside one, never wait for the pager or a flush.
 *
 *     struct txn txn;
 *     int rc = txn_begin(fs, JOURNAL_NEW, &txn);
 *     return rc ? rc : txn_end(&txn, the_work(&txn));
 */
#ifndef FS_TXN_H
#define FS_TXN_H

#include "fs/extent.h"
#include "fs/inode.h"

#define TXN_INODES_MAX (2 * FS_SYNC_FILES_MAX)

struct txn_edit {
    struct inode *inode;
    struct inode_row row;
    uint64_t writes; /* the inode's count when its write time was folded into `row` */
    bool created;
    bool removed;
};

struct txn {
    struct fs *fs;
    struct journal_update *journal;
    struct timespec now;
    size_t count;
    struct txn_edit edits[TXN_INODES_MAX];
};

/* -EROFS on a read-only or failed volume. */
int txn_begin(struct fs *fs, enum journal_claim claim, struct txn *txn);

/*
 * Gives the copy of an inode's row that is stored when the transaction ends; asking again gives the
 * same copy. An inode whose links fall to 0 becomes an orphan then, with no more work.
 */
int txn_edit(struct txn *txn, uint64_t ino, struct inode_row **row);

/* Edits an inode, even one that is being deleted, and gives its extents as they are edited. */
int txn_edit_extents(struct txn *txn, struct inode *inode, struct extent_map *map);

/* Deletes the row of an orphan that has no other rows left. */
int txn_remove(struct txn *txn, struct inode *inode);

/* Makes a new inode. Its row is zero but for the four times. */
int txn_create(struct txn *txn, uint64_t *ino, struct inode_row **row);

/*
 * Applies the transaction if `rc` is 0, and otherwise drops it. Returns the first error. It is
 * durable after the next commit, which comes within the flush interval.
 */
int txn_end(struct txn *txn, int rc);

/* A piece of work for txn_run. It may be run twice, so it keeps no state from a failed try. */
typedef int txn_work(struct txn *txn, void *context);

/* Runs `work` in a transaction, once. */
int txn_try(struct fs *fs, enum journal_claim claim, txn_work *work, void *context);

/*
 * Runs `work` in a transaction. If space runs out, it gathers what is only set aside (the dirty
 * pool, reservations, orphans) and tries again. The caller holds no lock.
 */
int txn_run(struct fs *fs, enum journal_claim claim, txn_work *work, void *context);

#endif
