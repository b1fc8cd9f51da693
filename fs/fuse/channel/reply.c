/* Replies, and notices that the kernel did not ask for. */
#include "fs/fuse/channel/statx.h"
#include "fs/fuse/channel/wire.h"

#include <errno.h>

void reply_status(fuse_req_t req, int rc)
{
    fuse_reply_err(req, rc == -EBADMSG ? EIO : -rc);
}

/* An abort takes the size back, and the close that causes it does not wait for that. */
static double cache_seconds(fuse_req_t req, const struct stat *attr)
{
    if (!S_ISREG(attr->st_mode))
        return FRONT_CACHE_SECONDS;
    if (dax_attributes_drift(server_of(req)->dax, attr->st_ino))
        return 0;
    if (fs_looks_sparse(attr) && dax_kernel_may_store(server_of(req)->dax, attr->st_ino))
        return 0;
    return fs_is_transactional(fs_of(req), attr->st_ino) ? 0 : FRONT_CACHE_SECONDS;
}

uint32_t generation_of(struct fs *fs, uint64_t ino)
{
    struct fs_birth birth = {0};

    if (ino) /* just read, or open, so it is in memory */
        fs_get_birth(fs, ino, &birth);
    return birth.generation;
}

struct fuse_entry_param entry_of(fuse_req_t req, const struct stat *attr)
{
    return (struct fuse_entry_param){
        .ino = attr->st_ino,
        .generation = generation_of(fs_of(req), attr->st_ino),
        .attr = *attr,
        .attr_timeout = cache_seconds(req, attr),
        .entry_timeout = FRONT_CACHE_SECONDS,
    };
}

void reply_entry(fuse_req_t req, int rc, const struct stat *attr)
{
    if (rc) {
        reply_status(req, rc);
        return;
    }

    struct fuse_entry_param entry = entry_of(req, attr);

    fuse_reply_entry(req, &entry);
}

void reply_attr(fuse_req_t req, int rc, const struct stat *attr)
{
    if (rc)
        reply_status(req, rc);
    else if (wire_is_statx())
        reply_statx(req, attr, (uint64_t)cache_seconds(req, attr));
    else
        fuse_reply_attr(req, attr, cache_seconds(req, attr));
}

void notify_attributes(struct server *server, uint64_t ino)
{
    fuse_lowlevel_notify_inval_inode(server->session, ino, -1, 0);
}

int notify_contents(struct server *server, uint64_t ino, uint64_t offset, uint64_t length)
{
    if (offset > FS_SIZE_MAX)
        return 0;
    if (length > FS_SIZE_MAX - offset)
        length = 0;

    /* Without memory a rare race goes unnoticed, which is better than pages that stay stale. */
    bool watched = refills_begin_drop(server, ino) == 0;
    int rc = fuse_lowlevel_notify_inval_inode(server->session, ino, (off_t)offset, (off_t)length);

    if (watched)
        refills_end_drop(server, ino);
    return rc == -ENOENT ? 0 : rc; /* the kernel holds nothing of that inode */
}
