/*
 * The *shelf* is `.pagerfs/snapshots`, where each snapshot is a directory. It and `.pagerfs` have
 * no rows. The root answers to that name while there is a snapshot and no real entry has it, and
 * never lists it. Thread-safe.
 */
#ifndef FS_NAMES_SHELF_H
#define FS_NAMES_SHELF_H

#include "fs/core/inode.h" /* SHELF_TOP_INO and SHELF_INO */

#define SHELF_NAME ".pagerfs"
#define SHELF_INNER_NAME "snapshots"

static inline bool shelf_has(uint64_t dir)
{
    return dir == SHELF_TOP_INO || dir == SHELF_INO;
}

/* The inode of a name that has no entry, or -ENOENT. */
int shelf_find(struct fs *fs, uint64_t dir, const char *name, uint64_t *ino);

/* As fs_readdir for one of the two directories, less "." and "..". Returns the visitor's result. */
int shelf_list(struct fs *fs, uint64_t dir, uint64_t offset, fs_entry_visitor *visit,
               void *context);

/* What ".." is in any directory. */
uint64_t shelf_parent(uint64_t dir, const struct inode_row *row);

#endif
