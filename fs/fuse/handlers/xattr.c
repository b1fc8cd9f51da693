/* Requests for extended attributes, POSIX ACLs among them. */
#include "fs/fuse/channel/caller.h"
#include "fs/fuse/channel/wire.h"
#include "fs/fuse/handlers/handlers.h"
#include "fs/fuse/handlers/origins.h"
#include "fs/fuse/handlers/synchronous.h"

#include <errno.h>
#include <linux/limits.h>
#include <string.h>
#include <sys/xattr.h>

#define TRUSTED_PREFIX "trusted."

/* Setting an access list is a chmod, and takes the setgid bit from an outsider as chmod does. */
static bool drops_setgid(fuse_req_t req, fuse_ino_t ino, const char *name)
{
    struct stat attr;

    if (server_of(req)->offered & FUSE_SETXATTR_EXT)
        return wire_drops_privileges();
    return strcmp(name, "system.posix_acl_access") == 0 &&
           fs_getattr(fs_of(req), ino, &attr) == 0 && (attr.st_mode & S_ISGID) &&
           !caller_in_group(req, &attr);
}

static void reply_change(fuse_req_t req, fuse_ino_t ino, int rc)
{
    reply_status(req, rc ? rc : synchronous_attributes(server_of(req), ino));
}

void on_setxattr(fuse_req_t req, fuse_ino_t ino, const char *name, const char *value, size_t size,
                 int flags)
{
    flags &= XATTR_CREATE | XATTR_REPLACE;
    if (drops_setgid(req, ino, name))
        flags |= FS_XATTR_DROP_SETGID;
    reply_change(req, ino, fs_setxattr(fs_of(req), ino, name, value, size, flags));
}

/* A `size` of 0 asks for the length alone. */
static void reply_value(fuse_req_t req, const char *value, ssize_t length, size_t size)
{
    if (length < 0)
        reply_status(req, (int)length);
    else if (size == 0)
        fuse_reply_xattr(req, (size_t)length);
    else if ((size_t)length > size)
        reply_status(req, -ERANGE);
    else
        fuse_reply_buf(req, value, (size_t)length);
}

static void announce_open(fuse_req_t req, bool coming, size_t size)
{
    dax_announce_open(server_of(req)->dax, fuse_req_ctx(req)->pid, coming);
    reply_value(req, "", 0, size);
}

static void get_stored(fuse_req_t req, fuse_ino_t ino, const char *name, size_t size)
{
    char *value = (char *)wire_scratch() + FS_PAGE_SIZE; /* clear of the name */
    ssize_t length = fs_getxattr(fs_of(req), ino, name, value, XATTR_SIZE_MAX);

    if (length > 0)
        origins_note(req, name, value, (size_t)length);
    reply_value(req, value, length, size);
}

void on_getxattr(fuse_req_t req, fuse_ino_t ino, const char *name, size_t size)
{
    const struct pagerfs_token *control = dax_control_name(server_of(req)->dax);

    if (strcmp(name, PAGERFS_CONTROL_XATTR) == 0)
        reply_value(req, (const char *)control, sizeof(*control), size);
    else if (strcmp(name, PAGERFS_ANNOUNCE_XATTR) == 0)
        announce_open(req, true, size);
    else if (strcmp(name, PAGERFS_WITHDRAW_XATTR) == 0)
        announce_open(req, false, size);
    else
        get_stored(req, ino, name, size);
}

/* The kernel guards the values of trusted attributes, but not their names. */
static ssize_t hide_trusted(char *list, size_t length)
{
    size_t kept = 0;

    for (size_t at = 0; at < length;) {
        size_t size = strlen(list + at) + 1;

        if (strncmp(list + at, TRUSTED_PREFIX, strlen(TRUSTED_PREFIX)) != 0) {
            memmove(list + kept, list + at, size);
            kept += size;
        }
        at += size;
    }
    return (ssize_t)kept;
}

void on_listxattr(fuse_req_t req, fuse_ino_t ino, size_t size)
{
    char *list = wire_scratch();
    ssize_t length = fs_listxattr(fs_of(req), ino, list, FRONT_IO_MAX);

    if (length > 0 && memmem(list, (size_t)length, TRUSTED_PREFIX, strlen(TRUSTED_PREFIX)) &&
        !caller_may_list_trusted(req))
        length = hide_trusted(list, (size_t)length);
    reply_value(req, list, length == -ERANGE ? -E2BIG : length, size);
}

void on_removexattr(fuse_req_t req, fuse_ino_t ino, const char *name)
{
    reply_change(req, ino, fs_removexattr(fs_of(req), ino, name));
}
