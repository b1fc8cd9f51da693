/* Making an inode as one part of a larger update. */
#ifndef FS_NAMES_CREATE_H
#define FS_NAMES_CREATE_H

#include "fs/core/update.h"

/* The work of fs_create, for a `spec` that is known to be sound. */
int create_inode(struct update *update, uint64_t dir, const char *name,
                 const struct fs_new_inode *spec);

#endif
