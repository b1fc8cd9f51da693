/*
 * Changes to a file that must be durable on return: through O_SYNC, O_DSYNC or their flags of one
 * call, under -o sync, and with chattr +S. The kernel sees to one case itself: a write through its
 * cache, unless only +S asks. dirsync.h has the changes of names.
 *
 * Each call follows a change that succeeded, and returns 0 or the error of the sync. Committing a
 * transaction waits for the kernel's cache, which a truncation or a write through that cache may
 * have locked. So +S and truncations commit none, and the rest commit as fsync does.
 */
#ifndef FS_FUSE_HANDLERS_SYNCHRONOUS_H
#define FS_FUSE_HANDLERS_SYNCHRONOUS_H

#include "fs/fuse/channel/front.h"

/* `flags` are the request's, which have O_DSYNC if the open, the call or the mount asks. */
int synchronous_write(struct server *server, const struct handle *handle, int flags,
                      uint64_t offset, uint64_t length);

/* After fallocate or a copy. */
int synchronous_contents(struct server *server, const struct handle *handle);

/* `handle` is NULL for a truncation by name. */
int synchronous_truncation(struct server *server, uint64_t ino, const struct handle *handle);

/* After a change of mode, owner, times or extended attributes. */
int synchronous_attributes(struct server *server, uint64_t ino);

#endif
