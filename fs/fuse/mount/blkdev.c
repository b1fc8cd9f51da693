#include "fs/fuse/mount/blkdev.h"

#include "fs/fuse/channel/namespace.h"
#include "fs/fuse/channel/sentinel.h"
#include "fs/fuse/mount/stand_in.h"
#include "journal/host.h"
#include "util/path.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <sys/mount.h>
#include <unistd.h>

static unsigned long flags_of(const struct mount_options *options)
{
    return (options->fs.journal.read_only ? MS_RDONLY : 0) | (options->suid ? 0 : MS_NOSUID) |
           (options->dev ? 0 : MS_NODEV) | (options->exec ? 0 : MS_NOEXEC) |
           (options->sync ? MS_SYNCHRONOUS : 0) | (options->dirsync ? MS_DIRSYNC : 0) |
           (options->fs.no_atime ? MS_NOATIME : 0);
}

/*
 * The kernel claims the device for the mount, so the journal must let go first. A kernel that was
 * built to keep all writers off a mounted device refuses, and then the journal keeps the claim.
 */
static int mount_on_device(struct journal *journal, const struct mount_call *call,
                           struct error *error)
{
    int rc = journal_yield_device(journal);

    if (rc == 0 && mount(call->source, call->directory, call->type, call->flags, call->data) != 0) {
        rc = -errno;
        if (journal_claim_device(journal) == 0 && rc == -EBUSY)
            return stand_in_mount(call, error);
    }
    return rc ? error_errno(error, rc, "cannot mount %s on %s", call->source, call->directory) : 0;
}

static int mount_connection(const struct server *server, int connection, struct error *error)
{
    char data[160];
    struct mount_call call = {
        .source = server->volume,
        .directory = server->directory,
        .type = "fuseblk.pagerfs",
        .flags = flags_of(&server->options),
        .data = data,
    };

    snprintf(data, sizeof(data),
             "fd=%d,rootmode=%o,user_id=%u,group_id=%u,blksize=%u,default_permissions%s",
             connection, S_IFDIR, getuid(), getgid(), (unsigned)FS_PAGE_SIZE,
             server->options.allow_other ? ",allow_other" : "");
    if (path_is_block_device(server->volume))
        return mount_on_device(fs_journal(server->fs), &call, error);
    return stand_in_mount(&call, error);
}

/*
 * A killed daemon, or its sentinel, may be the last process of its mount namespace, as when a
 * container ends. The kernel would then take the mount apart before it closed the connection, and
 * wait for ever for the dead daemon's answer. A namespace that a descriptor holds ends after all
 * descriptors are closed.
 */
static int hold_namespace(struct server *server, struct error *error)
{
    server->mount_namespace = open("/proc/self/ns/mnt", O_RDONLY | O_CLOEXEC);
    if (server->mount_namespace < 0)
        return error_errno(error, -errno, "blkdev needs /proc");
    sentinel_hold(server->mount_namespace);
    return 0;
}

int blkdev_mount(struct server *server, struct error *error)
{
    char name[32];
    int rc = hold_namespace(server, error);

    if (rc)
        return rc;
    if (geteuid() != 0 || !namespace_has_all_users())
        return error_set(error, -EPERM, "blkdev needs root, outside any user namespace");

    int connection = open("/dev/fuse", O_RDWR | O_CLOEXEC);

    if (connection < 0)
        return error_errno(error, -errno, "cannot use /dev/fuse");

    /* Given such a name, libfuse mounts nothing, and takes the descriptor for its own. */
    snprintf(name, sizeof(name), "/dev/fd/%d", connection);
    if (fuse_session_mount(server->session, name)) {
        close(connection);
        return error_set(error, -EIO, "cannot start a FUSE session");
    }
    return mount_connection(server, connection, error);
}

void blkdev_unmount(const struct server *server)
{
    umount2(server->directory, MNT_DETACH | UMOUNT_NOFOLLOW);
}
