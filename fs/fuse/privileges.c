#include "fs/fuse/privileges.h"

#include <errno.h>
#include <stdlib.h>

#define CAPABILITIES_NAME "security.capability"

/* The list comes from /proc. If it cannot be read the answer is no, which is the safe one. */
static bool in_other_groups(fuse_req_t req, gid_t group)
{
    int capacity = fuse_req_getgroups(req, 0, NULL);
    gid_t *groups = capacity > 0 ? calloc((size_t)capacity, sizeof(*groups)) : NULL;
    int count = groups ? fuse_req_getgroups(req, capacity, groups) : 0;
    bool found = false;

    for (int i = 0; i < count && i < capacity; i++)
        found |= groups[i] == group;
    free(groups);
    return found;
}

bool privileges_in_group(fuse_req_t req, gid_t group)
{
    const struct fuse_ctx *caller = fuse_req_ctx(req);

    return caller->uid == 0 || caller->gid == group || in_other_groups(req, group);
}

mode_t privileges_lost(fuse_req_t req, const struct stat *attr)
{
    mode_t lost = attr->st_mode & S_ISUID;

    if (S_ISDIR(attr->st_mode))
        return 0;
    if ((attr->st_mode & S_ISGID) &&
        ((attr->st_mode & S_IXGRP) || !privileges_in_group(req, attr->st_gid)))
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
