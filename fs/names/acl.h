/*
 * POSIX access control lists. Each is an extended attribute in Linux's own encoding. The kernel
 * enforces them; this keeps them in step with the mode, and hands them down to new inodes.
 */
#ifndef FS_NAMES_ACL_H
#define FS_NAMES_ACL_H

#include "fs/core/update.h"

bool acl_is_name(const char *name);

/* Whether it is well formed, and an inode of that mode can have it. */
bool acl_is_possible(mode_t mode, const char *name, const void *value, size_t size);

/*
 * Stores a list, or with no entries removes it. An access list sets the mode too, and is not kept
 * if the mode says it all. -EINVAL for a list that is not well formed.
 */
int acl_set(struct update *update, uint64_t ino, const char *name, const void *value, size_t size,
            bool drop_setgid);

/* Brings the access list, if there is one, into line with a mode that has just changed. */
int acl_follow_mode(struct update *update, uint64_t ino);

/* Limits a new inode's mode by its directory's default list or, if there is none, by `umask`. */
int acl_inherit(struct update *update, uint64_t dir, uint64_t ino, mode_t umask);

#endif
