/*
 * A mount of type fuseblk.pagerfs, made and taken away. The kernel lets such a mount's daemon delay
 * sync and umount (barrier.h), and so allows it to the machine's root alone.
 */
#ifndef FS_FUSE_MOUNT_BLKDEV_H
#define FS_FUSE_MOUNT_BLKDEV_H

#include "fs/fuse/channel/front.h"

/* Mounts, and gives the connection to the server's session. Sets `mount_namespace`. */
int blkdev_mount(struct server *server, struct error *error);

/*
 * Takes the mount from the server's directory, which must still have it. The connection must be
 * closed already, or the kernel would wait for this very process to answer.
 */
void blkdev_unmount(const struct server *server);

#endif
