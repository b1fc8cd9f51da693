/* What of extended attributes is not in fs/fs.h. */
#ifndef FS_NAMES_XATTR_H
#define FS_NAMES_XATTR_H

#include "fs/fs.h"

/* Whether fs_setxattr could have given an inode of that mode this attribute. */
bool xattr_is_possible(mode_t mode, const char *name, const void *value, size_t size);

#endif
