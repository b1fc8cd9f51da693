/*
 * overlayfs notes on a file that it has copied up the handle of the lower one, its *origin*. If it
 * follows that to a file that the kernel has forgotten, it gets one with no name. FUSE takes such a
 * name for invalid, since Linux 6.16 without asking, and the overlay's file gives ESTALE for good.
 *
 * So the thread that has just read an origin is told that the handle is stale. overlayfs does
 * without it, and the file shows the inode number of its upper copy.
 *
 * Thread-safe.
 */
#ifndef FS_FUSE_HANDLERS_ORIGINS_H
#define FS_FUSE_HANDLERS_ORIGINS_H

#include "fs/fuse/channel/front.h"

/* Call it before the reply to each GETXATTR that has a value. */
void origins_note(fuse_req_t req, const char *name, const char *value, size_t length);

/* Whether a LOOKUP that follows a handle to this file is to fail. */
bool origins_refuse(fuse_req_t req, const struct stat *attr);

#endif
