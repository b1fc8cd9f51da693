/*
 * The ioctls of `send` and `receive`. Each transfer runs on a thread of its own, and its stream
 * passes through a socket pair, whose other end the ioctls read or write. No ioctl waits for long.
 *
 * A transfer whose client has ended is cancelled. One lock, a leaf, covers the table of them.
 */
#ifndef FS_FUSE_IOCTL_TRANSFERS_H
#define FS_FUSE_IOCTL_TRANSFERS_H

#include "fs/fuse/ioctl/ioctl.h"

struct transfers *transfers_create(void); /* NULL without memory */

/* Cancels every transfer, waits for that, and refuses new ones. Requests may still be served. */
void transfers_stop(struct transfers *transfers);

/* After transfers_stop, if any was started, and with no request in progress. Accepts NULL. */
void transfers_destroy(struct transfers *transfers);

int transfers_start_send(struct ioctl_call *call);
int transfers_start_receive(struct ioctl_call *call);
int transfers_carry(struct ioctl_call *call);
int transfers_end(struct ioctl_call *call);

#endif
