/* The ioctls of chattr and lsattr, in their two forms: plain, and extended as XFS began it. */
#include "fs/format/flag_table.h"
#include "fs/fuse/channel/caller.h"
#include "fs/fuse/handlers/synchronous.h"
#include "fs/fuse/ioctl/ioctl.h"

#include <errno.h>
#include <linux/fs.h>

static uint32_t bit_of(const struct flag_info *info, bool extended)
{
    return extended ? info->extended : info->chattr;
}

static uint32_t word_of(unsigned flags, bool extended)
{
    uint32_t word = 0;

    for (size_t i = 0; i < FLAG_COUNT; i++)
        word |= flags & flag_table[i].flag ? bit_of(&flag_table[i], extended) : 0;
    return word;
}

static unsigned flags_of(uint32_t word, bool extended)
{
    unsigned flags = 0;

    for (size_t i = 0; i < FLAG_COUNT; i++)
        flags |= word & bit_of(&flag_table[i], extended) ? flag_table[i].flag : 0;
    return flags;
}

/*
 * The kernel knows the caller's capabilities and namespace, and checks them itself from Linux 5.13;
 * FUSE_INIT_EXT shows a later one. But a 64-bit kernel does not know a 32-bit daemon's numbers.
 */
static int check_rights(const struct ioctl_call *call, unsigned changing)
{
    if ((call->server->offered & FUSE_INIT_EXT) && sizeof(long) == sizeof(uint64_t))
        return 0;
    if ((changing & FLAGS_PROTECTING) && !caller_is_root(call->req))
        return -EPERM;
    return ioctl_require_owner(call);
}

/* Flags that this form has no bit for stay as they are. */
static int set_flags(const struct ioctl_call *call, unsigned old, uint32_t word, bool extended)
{
    unsigned set = flags_of(word, extended);
    unsigned clear = flags_of(~word, extended);

    if (word != word_of(set, extended) || ((set & FS_DIRSYNC) && call->handle))
        return -EOPNOTSUPP;

    int rc = check_rights(call, (set & ~old) | (clear & old));

    if (rc)
        return rc;
    rc = fs_change_flags(call->server->fs, call->ino, set, clear);
    notify_attributes(call->server, call->ino);
    return rc ? rc : synchronous_attributes(call->server, call->ino);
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
        *word = word_of(flags, false);
        return 0;
    case FS_IOC_SETFLAGS:
        return set_flags(call, flags, *word, false);
    case FS_IOC_FSGETXATTR:
        extended->fsx_xflags = word_of(flags, true);
        return 0;
    case FS_IOC_FSSETXATTR:
        if (extended->fsx_extsize || extended->fsx_projid || extended->fsx_cowextsize)
            return -EOPNOTSUPP;
        return set_flags(call, flags, extended->fsx_xflags, true);
    default:
        return -ENOTTY;
    }
}
