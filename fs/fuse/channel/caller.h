/*
 * Who made a request, for the few decisions that the kernel leaves to the daemon.
 *
 * Once idmapped mounts are allowed, a request has a uid and a gid only if it makes an inode, on
 * whichever mount it came. These functions then ask /proc, which is slow: call them last. A caller
 * that /proc does not show is a stranger, who owns nothing and is in no group.
 */
#ifndef FS_FUSE_CHANNEL_CALLER_H
#define FS_FUSE_CHANNEL_CALLER_H

#include "fs/fuse/channel/front.h"

/* At INIT: allows idmapped mounts if the options ask, or by default if no caller can be hidden. */
void caller_negotiate(struct server *server);

/* Root of the daemon's user namespace. */
bool caller_is_root(fuse_req_t req);

/* Root, or the user who mounted the volume. */
bool caller_may_administer(fuse_req_t req);

/*
 * Root, or else the inode's owner or a member of its group, or one whose CAP_FOWNER or CAP_FSETID
 * covers the inode. They go by the ids that the caller's descriptors of the inode show; if it has
 * none, by the stored ones.
 */
bool caller_owns(fuse_req_t req, const struct stat *attr);
bool caller_in_group(fuse_req_t req, const struct stat *attr);

/* caller_owns, for a request that came through a descriptor: closing that gains nothing. */
bool caller_owns_open(fuse_req_t req, const struct stat *attr);

/* Whether a LISTXATTR may show the names of trusted attributes. */
bool caller_may_list_trusted(fuse_req_t req);

#endif
