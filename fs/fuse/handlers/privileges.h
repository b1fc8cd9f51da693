/*
 * A file that changes must lose its setuid and setgid bits and its capabilities. The kernel leaves
 * that to a daemon that has asked for FUSE_HANDLE_KILLPRIV_V2, and says when the caller lacks
 * CAP_FSETID. It removes capabilities itself, except before a write that bypasses its cache.
 */
#ifndef FS_FUSE_HANDLERS_PRIVILEGES_H
#define FS_FUSE_HANDLERS_PRIVILEGES_H

#include "fs/fuse/channel/front.h"

/* The bits of the mode that the caller's change takes away. */
mode_t privileges_lost(fuse_req_t req, const struct stat *attr);

/* Clears those bits, and tells the kernel. */
int privileges_drop(fuse_req_t req, uint64_t ino);

int privileges_drop_capabilities(struct fs *fs, uint64_t ino);

#endif
