/* What the filesystem may ask of the kernel and its page cache: `struct fs_kernel`, over FUSE. */
#ifndef FS_FUSE_HANDLERS_CACHE_H
#define FS_FUSE_HANDLERS_CACHE_H

#include "fs/fuse/channel/front.h"

struct fs_kernel cache_operations(struct server *server);

/*
 * Makes the kernel send a file's dirty pages, and waits until they have been stored. It keeps them
 * cached if it can. The caller holds no lock, and serves no READ, WRITE or change of size. Returns
 * 0, or the error of a failed writeback, which the kernel will then give to no close.
 */
int cache_pull(struct server *server, uint64_t ino);

/* The same, for a caller that has stepped aside, and has a descriptor (own.h) or else -1. */
int cache_pull_through(struct server *server, uint64_t ino, int fd);

#endif
