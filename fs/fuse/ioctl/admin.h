/*
 * The daemon's side of the administrative ioctls. They arrive on a directory.
 *
 * A report is written by a thread of its own, into a small buffer that the reader empties, so its
 * length is not bounded by memory. One lock, a leaf, covers all reports.
 */
#ifndef FS_FUSE_IOCTL_ADMIN_H
#define FS_FUSE_IOCTL_ADMIN_H

#include "fs/fuse/ioctl/ioctl.h"

int admin_create(struct server *server);

/* Ends every report. No request may be in progress. Does nothing if admin_create was not called. */
void admin_destroy(struct server *server);

int admin_start_report(struct ioctl_call *call);
int admin_read_report(struct ioctl_call *call);

#endif
