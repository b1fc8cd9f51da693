#include "fs/fuse/handlers/privileges.h"

#include "fs/fuse/channel/caller.h"

#include <errno.h>

#define CAPABILITIES_NAME "security.capability"

mode_t privileges_lost(fuse_req_t req, const struct stat *attr)
{
    mode_t lost = attr->st_mode & S_ISUID;

    if (S_ISDIR(attr->st_mode))
        return 0;
    if ((attr->st_mode & S_ISGID) && ((attr->st_mode & S_IXGRP) || !caller_in_group(req, attr)))
        lost |= S_ISGID;
    return lost;
}

int privileges_drop(fuse_req_t req, uint64_t ino)
{
    struct stat attr;
    int rc = fs_getattr(fs_of(req), ino, &attr);
    mode_t lost = rc ? 0 : privileges_lost(req, &attr);

    if (!lost)
        return rc;
    attr.st_mode &= ~lost;
    rc = fs_setattr(fs_of(req), ino, FS_SET_MODE, &attr);
    notify_attributes(server_of(req), ino);
    return rc;
}

int privileges_drop_capabilities(struct fs *fs, uint64_t ino)
{
    ssize_t rc = fs_getxattr(fs, ino, CAPABILITIES_NAME, NULL, 0); /* cheaper than a transaction */

    if (rc >= 0)
        rc = fs_removexattr(fs, ino, CAPABILITIES_NAME);
    return rc == -ENODATA ? 0 : (int)rc;
}
