/* Making an inode as one part of a larger transaction. */
#ifndef FS_CREATE_H
#define FS_CREATE_H

#include "fs/txn.h"

/* The work of fs_create, for a `spec` that is known to be sound. */
int create_inode(struct txn *txn, uint64_t dir, const char *name, const struct fs_new_inode *spec);

#endif
