/* The families of ioctls that ioctl.c chooses among. handlers/mapping.h has one more. */
#ifndef FS_FUSE_IOCTL_IOCTL_H
#define FS_FUSE_IOCTL_IOCTL_H

#include "fs/fuse/handlers/ioctl_call.h"

/* -EPERM unless the caller is root or owns the inode. */
int ioctl_require_owner(const struct ioctl_call *call);

/* Each returns what ioctl should, or a negative errno: -ENOTTY for a command that is not known. */
int ioctl_chattr(struct ioctl_call *call); /* FS_IOC_GETFLAGS and its kin */
int ioctl_file(struct ioctl_call *call);   /* 0x00-0x1f of client/protocol.h */
int ioctl_admin(struct ioctl_call *call);  /* 0x40-0x5f */
int ioctl_trim(struct ioctl_call *call);   /* FITRIM */

#endif
