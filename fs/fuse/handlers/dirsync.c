#include "fs/fuse/handlers/dirsync.h"

#include <errno.h>
#include <string.h>

static bool is_synchronous(struct server *server, uint64_t dir)
{
    unsigned flags;

    if (server->options.dirsync || mount_flags_sync(&server->mount_flags))
        return true;
    return fs_get_flags(server->fs, dir, &flags) == 0 && (flags & (FS_DIRSYNC | FS_SYNC));
}

/* Any other error, such as the host's ENOSPC, would tell the program that nothing had changed. */
int dirsync_commit(struct server *server, uint64_t dir)
{
    return is_synchronous(server, dir) && fs_sync_names(server->fs) ? -EIO : 0;
}

void dirsync_after_reply(struct server *server, int rc, uint64_t dir, const char *name)
{
    if (rc == -EIO)
        fuse_lowlevel_notify_inval_entry(server->session, dir, name, strlen(name));
}
