/* The rows of extended attributes, and the inode's count of them. Names have been checked. */
#ifndef FS_NAMES_XATTR_ROW_H
#define FS_NAMES_XATTR_ROW_H

#include "fs/core/update.h"

/* Returns the value's whole length, however much of it fits, or -ENODATA. `txn` may be NULL. */
ssize_t xattr_row_get(struct fs *fs, struct update *update, uint64_t ino, const char *name,
                      void *value, size_t capacity);

/* `flags` are XATTR_CREATE and XATTR_REPLACE. */
int xattr_row_put(struct update *update, uint64_t ino, const char *name, const void *value,
                  size_t size, int flags);

int xattr_row_delete(struct update *update, uint64_t ino, const char *name); /* -ENODATA */

#endif
