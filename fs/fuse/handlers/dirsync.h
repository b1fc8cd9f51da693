/*
 * Changes of names that must be durable on return: under -o dirsync or -o sync, and in a directory
 * that has +D or +S. The kernel leaves all four to the daemon.
 */
#ifndef FS_FUSE_HANDLERS_DIRSYNC_H
#define FS_FUSE_HANDLERS_DIRSYNC_H

#include "fs/fuse/channel/front.h"

/* Commits the change just made in `dir`, if it must be. After -EIO the change still stands. */
int dirsync_commit(struct server *server, uint64_t dir);

/*
 * The kernel takes a request that failed for one that changed nothing. If `rc` says that this may
 * not be so, makes it look `name` up again. Call it after the reply: it waits for the directory.
 */
void dirsync_after_reply(struct server *server, int rc, uint64_t dir, const char *name);

#endif
