/* Joins fs/dax/ to the kernel. */
#ifndef FS_FUSE_HANDLERS_MAPPING_H
#define FS_FUSE_HANDLERS_MAPPING_H

#include "fs/fuse/handlers/ioctl_call.h"

/* Sets `server->dax`. It raises the process's limit on descriptors as far as it may. */
int mapping_start(struct server *server);

/* During INIT: asks for passthrough if the mount wants it, and logs what that means. */
void mapping_negotiate(struct server *server);

/* Chooses how a new open is served, and sets the flags of its reply to match. */
int mapping_open(struct server *server, struct handle *handle);

/* The ioctls 0x20-0x3f of client/protocol.h. It returns as those of ioctl/ioctl.h do. */
int ioctl_mapping(struct ioctl_call *call);

#endif
