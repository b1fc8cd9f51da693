/*
 * A fuseblk mount must have a block device, and a volume that is a directory has none. An empty
 * loop device stands in for it. No data passes through that device, and the kernel frees it with
 * the mount, however the daemon ends.
 */
#ifndef FS_FUSE_MOUNT_STAND_IN_H
#define FS_FUSE_MOUNT_STAND_IN_H

#include "util/error.h"

/* The arguments of mount(2). Both paths are absolute, with no symbolic link in them. */
struct mount_call {
    const char *source;
    const char *directory;
    const char *type;
    unsigned long flags;
    const char *data;
};

/* Mounts on a new loop device. The mount table still shows `source`. Needs the machine's root. */
int stand_in_mount(const struct mount_call *call, struct error *error);

#endif
