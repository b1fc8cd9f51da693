#include "fs/fuse/handlers/synchronous.h"

#include "fs/fuse/channel/loop.h"

#include <errno.h>
#include <fcntl.h>

static bool is_flagged(struct server *server, uint64_t ino)
{
    return fs_has_flag(server->fs, ino, FS_SYNC);
}

static bool is_asked(struct server *server, const struct handle *handle)
{
    return (handle && (handle->flags & O_DSYNC)) || mount_flags_sync(&server->mount_flags);
}

static int sync_ordinary(struct server *server, uint64_t ino)
{
    loop_step_aside();
    return fs_sync_if_ordinary(server->fs, ino);
}

int synchronous_write(struct server *server, const struct handle *handle, int flags,
                      uint64_t offset, uint64_t length)
{
    bool asked = flags & O_DSYNC;

    if (asked ? !(handle->reply_flags & FOPEN_DIRECT_IO) : !is_flagged(server, handle->ino))
        return 0;
    loop_step_aside();

    /* Such a file has no transaction, and is searched for stores as far as it is synced. */
    if (handle->dax.backing_id)
        return fs_sync_range(handle->file, offset, length);
    return asked ? fs_fsync(handle->file) : sync_ordinary(server, handle->ino);
}

int synchronous_contents(struct server *server, const struct handle *handle)
{
    if (is_asked(server, handle))
        return fs_fsync(handle->file);
    return is_flagged(server, handle->ino) ? sync_ordinary(server, handle->ino) : 0;
}

int synchronous_truncation(struct server *server, uint64_t ino, const struct handle *handle)
{
    return is_asked(server, handle) || is_flagged(server, ino) ? sync_ordinary(server, ino) : 0;
}

/* Any other error, such as the host's ENOSPC, would tell the program that nothing had changed. */
int synchronous_attributes(struct server *server, uint64_t ino)
{
    if (!is_asked(server, NULL) && !is_flagged(server, ino))
        return 0;
    loop_step_aside();
    if (fs_sync_names(server->fs) == 0)
        return 0;
    notify_attributes(server, ino);
    return -EIO;
}
