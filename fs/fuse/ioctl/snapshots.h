/* The ioctls that take and delete snapshots, and what the kernel is told of those. */
#ifndef FS_FUSE_IOCTL_SNAPSHOTS_H
#define FS_FUSE_IOCTL_SNAPSHOTS_H

#include "fs/format/format_history.h"
#include "fs/fuse/ioctl/ioctl.h"

int snapshots_create(struct ioctl_call *call);
int snapshots_delete(struct ioctl_call *call);

/* Sets the name, the id and the time. */
void snapshots_describe(struct pagerfs_ioc_snapshot *reply, const struct snapshot *snapshot);

/*
 * Brings the kernel's cache of the shelf up to date, after the snapshot `name` has come or gone.
 * It waits for lookups: hold no lock, and have another thread listening.
 */
void snapshots_announce(struct server *server, const char *name);

#endif
