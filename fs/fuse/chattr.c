/* The ioctls of chattr and lsattr: +x is the DAX flag, and +c is compression. */
#include "fs/fuse/front.h"

#include <errno.h>
#include <linux/fs.h>

/* Sets the flags in `mask` to `wanted`. */
static int change_flags(const struct ioctl_call *call, unsigned old, unsigned mask, unsigned wanted)
{
    int rc = ioctl_require_owner(call);

    if (rc)
        return rc;
    rc = fs_set_flags(call->server->fs, call->ino, (old & ~mask) | wanted);
    notify_attributes(call->server, call->ino);
    return rc;
}

static int set_flags(const struct ioctl_call *call, unsigned old, uint32_t wanted)
{
    if (wanted & ~(uint32_t)(FS_DAX_FL | FS_COMPR_FL))
        return -EOPNOTSUPP;
    return change_flags(call, old, FS_DAX | FS_COMPRESS,
                        (wanted & FS_DAX_FL ? FS_DAX : 0) |
                            (wanted & FS_COMPR_FL ? FS_COMPRESS : 0));
}

static int set_extended(const struct ioctl_call *call, unsigned old, const struct fsxattr *wanted)
{
    if ((wanted->fsx_xflags & ~(uint32_t)FS_XFLAG_DAX) || wanted->fsx_extsize ||
        wanted->fsx_projid || wanted->fsx_cowextsize)
        return -EOPNOTSUPP;
    return change_flags(call, old, FS_DAX, wanted->fsx_xflags ? FS_DAX : 0);
}

int ioctl_chattr(struct ioctl_call *call)
{
    uint32_t *word = call->data; /* the numbers of the first two say long, but mean int */
    struct fsxattr *extended = call->data;
    unsigned flags;
    int rc = fs_get_flags(call->server->fs, call->ino, &flags);

    if (rc)
        return rc;
    switch (call->command) {
    case FS_IOC_GETFLAGS:
        *word = (flags & FS_DAX ? FS_DAX_FL : 0) | (flags & FS_COMPRESS ? FS_COMPR_FL : 0);
        return 0;
    case FS_IOC_SETFLAGS:
        return set_flags(call, flags, *word);
    case FS_IOC_FSGETXATTR:
        extended->fsx_xflags = flags & FS_DAX ? FS_XFLAG_DAX : 0;
        return 0;
    case FS_IOC_FSSETXATTR:
        return set_extended(call, flags, extended);
    default:
        return -ENOTTY;
    }
}
