/* Requests that read and change attributes. */
#include "fs/fuse/channel/caller.h"
#include "fs/fuse/channel/wire.h"
#include "fs/fuse/handlers/handlers.h"
#include "fs/fuse/handlers/privileges.h"
#include "fs/fuse/handlers/stores.h"
#include "fs/fuse/handlers/synchronous.h"

#include <errno.h>

void on_getattr(fuse_req_t req, fuse_ino_t ino, struct fuse_file_info *info)
{
    struct stat attr;

    dax_reap(server_of(req)->dax, ino);
    dax_catch_up(server_of(req)->dax, ino);
    fs_settle(fs_of(req), ino, false);

    /* One that names an open comes from a read or a seek, which wants only the size. */
    reply_attr(req, info ? fs_getattr(fs_of(req), ino, &attr) : stores_getattr(req, ino, &attr),
               &attr);
}

/* Turns the request's bits into enum fs_set, and its "now" bits into UTIME_NOW. */
static unsigned translate(int which, struct stat *attr)
{
    if (which & FUSE_SET_ATTR_ATIME_NOW)
        attr->st_atim.tv_nsec = UTIME_NOW;
    if (which & FUSE_SET_ATTR_MTIME_NOW)
        attr->st_mtim.tv_nsec = UTIME_NOW;
    return (which & FUSE_SET_ATTR_MODE ? FS_SET_MODE : 0) |
           (which & FUSE_SET_ATTR_UID ? FS_SET_UID : 0) |
           (which & FUSE_SET_ATTR_GID ? FS_SET_GID : 0) |
           (which & FUSE_SET_ATTR_ATIME ? FS_SET_ATIME : 0) |
           (which & FUSE_SET_ATTR_MTIME ? FS_SET_MTIME : 0);
}

/*
 * A request that sets nothing is the kernel's way to drop privileges before fallocate or a copy.
 * It is also chown(-1, -1), which anyone may call: a stranger's must leave the bits alone.
 */
static bool empty_change_drops_privileges(fuse_req_t req, const struct stat *attr)
{
    if (!(attr->st_mode & (S_ISUID | S_ISGID)))
        return false;
    if (handle_any_writer(server_of(req), attr->st_ino))
        return !caller_is_root(req);
    return caller_owns(req, attr);
}

/* Privileges go in the same transaction as the change of owner that ends them. */
static int change(fuse_req_t req, fuse_ino_t ino, int which, struct stat *attr)
{
    unsigned fields = translate(which, attr);
    struct stat old;
    int rc = fs_getattr(fs_of(req), ino, &old);

    if (rc)
        return rc;
    if (which ? wire_drops_privileges() : empty_change_drops_privileges(req, &old)) {
        mode_t lost = privileges_lost(req, &old);

        if (lost && !(fields & FS_SET_MODE)) {
            attr->st_mode = old.st_mode & ~lost;
            fields |= FS_SET_MODE;
        }
    }
    return fields || !which ? fs_setattr(fs_of(req), ino, fields, attr) : 0;
}

static int resize(fuse_req_t req, fuse_ino_t ino, const struct handle *handle, uint64_t size)
{
    int rc = handle_truncate(req, ino, handle, size);

    if (rc == -ENOSPC)
        dax_explain_no_space(server_of(req)->dax, ino);
    return rc ? rc : synchronous_truncation(server_of(req), ino, handle);
}

void on_setattr(fuse_req_t req, fuse_ino_t ino, struct stat *attr, int which,
                struct fuse_file_info *info)
{
    uint64_t size = (uint64_t)attr->st_size;
    bool resizes = which & FUSE_SET_ATTR_SIZE;

    /* Truncation moves mtime by itself. */
    if (resizes && (which & FUSE_SET_ATTR_MTIME_NOW))
        which &= ~(FUSE_SET_ATTR_MTIME | FUSE_SET_ATTR_MTIME_NOW);

    if (!resizes && (which & FUSE_SET_ATTR_MTIME))
        stores_before_setting_time(server_of(req), ino);

    int rc = change(req, ino, which, attr);

    if (rc == 0 && resizes)
        rc = resize(req, ino, info ? handle_of(info) : NULL, size);
    else if (rc == 0)
        rc = synchronous_attributes(server_of(req), ino);
    reply_attr(req, rc ? rc : fs_getattr(fs_of(req), ino, attr), attr);
}

void on_statfs(fuse_req_t req, fuse_ino_t ino)
{
    struct statvfs space;
    int rc = fs_statfs(fs_of(req), &space);

    (void)ino;
    if (rc)
        reply_status(req, rc);
    else
        fuse_reply_statfs(req, &space);
}
