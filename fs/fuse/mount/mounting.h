/* The kernel's side of a mount: making it, tuning it and taking it away. */
#ifndef FS_FUSE_MOUNT_MOUNTING_H
#define FS_FUSE_MOUNT_MOUNTING_H

#include "fs/fuse/channel/front.h"

/* Sets the server's `session`, `device` and `mounted_as`. Call mounting_end even if it fails. */
int mounting_begin(struct server *server, const struct fuse_lowlevel_ops *handlers,
                   struct error *error);

/* Raises the kernel's read-ahead, if this process may. INIT would undo it, so call it after. */
void mounting_tune(const struct server *server);

/* Unmounts, unless someone else has, and frees the session. */
void mounting_end(struct server *server);

#endif
