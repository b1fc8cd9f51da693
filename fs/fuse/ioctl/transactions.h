/* The ioctls that begin transactions, ours and F2FS's. `call->handle` is not NULL. */
#ifndef FS_FUSE_IOCTL_TRANSACTIONS_H
#define FS_FUSE_IOCTL_TRANSACTIONS_H

#include "fs/fuse/ioctl/ioctl.h"

/* `flags` are enum fs_begin_flag. It may wait for as long as the program is willing to. */
int transactions_begin(struct ioctl_call *call, unsigned flags);

int transactions_begin_as_asked(struct ioctl_call *call); /* PAGERFS_IOC_BEGIN */
int transactions_get_features(struct ioctl_call *call);

#endif
