/* Each flag of an inode, and what it is called outside the filesystem. All of it is pure. */
#ifndef FS_FORMAT_FLAG_TABLE_H
#define FS_FORMAT_FLAG_TABLE_H

#include "fs/fs.h"

/* Before JOURNAL_FEATURE_INODE_FLAGS, a daemon would ignore these and fsck would strip them. */
#define FLAGS_OF_FEATURE                                                                           \
    (FS_IMMUTABLE | FS_APPEND_ONLY | FS_NO_DUMP | FS_NO_ATIME | FS_SYNC | FS_DIRSYNC)
#define FLAGS_ALL (FS_DAX | FS_ATOMIC | FS_COMPRESS | FLAGS_OF_FEATURE)
#define FLAGS_PROTECTING (FS_IMMUTABLE | FS_APPEND_ONLY)
#define FLAG_COUNT 9

struct flag_info {
    enum fs_flag flag;
    const char *name;
    uint32_t chattr;    /* its bit for FS_IOC_GETFLAGS, or 0 */
    uint32_t extended;  /* for FS_IOC_FSGETXATTR, or 0 */
    uint64_t attribute; /* for statx, or 0 */
};

extern const struct flag_info flag_table[FLAG_COUNT]; /* in the order of their bits */

/* Those that an inode of this type can have. */
unsigned flags_of_type(mode_t mode);

/* Those that a new inode takes from its directory's. */
unsigned flags_inherited(unsigned directory, mode_t mode);

#endif
