/* Mount options, and the parser of what follows -o. Pure functions. */
#ifndef FS_FUSE_OPTIONS_H
#define FS_FUSE_OPTIONS_H

#include "fs/fs.h"

#include <limits.h>

#define MOUNT_WORD_SIZE 64

enum mount_dax {
    MOUNT_DAX_INODE, /* as each file's flag says */
    MOUNT_DAX_ALWAYS,
    MOUNT_DAX_NEVER,
};

enum mount_idmap {
    MOUNT_IDMAP_AUTO, /* if the daemon can see every caller */
    MOUNT_IDMAP_ON,
    MOUNT_IDMAP_OFF,
};

struct mount_options {
    struct fs_options fs;           /* for fs_open */
    char index_directory[PATH_MAX]; /* or ""; the caller points `fs` to it */
    enum mount_dax dax;
    bool dax_given; /* if not, `passthrough` implies MOUNT_DAX_ALWAYS */
    bool passthrough;
    bool blkdev;
    enum mount_idmap idmap;
    bool allow_other;
    bool suid;
    bool dev;
    bool exec;
    bool sync;
    bool dirsync;
    bool remount; /* change a live mount, instead of making one */

    bool sloppy;                   /* set by the caller: ignore options that are not known */
    char unknown[MOUNT_WORD_SIZE]; /* the name that made the parser fail, or "" */
};

/* The defaults. Root's are those of any other filesystem: allow_other, suid and dev. */
void mount_options_init(struct mount_options *options);

/* Applies a comma-separated list, in which the last word wins. May be called again. -EINVAL. */
int mount_options_parse(struct mount_options *options, const char *list, struct error *error);

/* The name of each option that is known, without any "=", and then NULL. */
const char *mount_option_name(size_t index);

#endif
