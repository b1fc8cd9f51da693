#include "fs/fuse/channel/loop.h"
#include "fs/fuse/channel/namespace.h"
#include "fs/fuse/channel/sentinel.h"
#include "fs/fuse/handlers/cache.h"
#include "fs/fuse/handlers/copies.h"
#include "fs/fuse/handlers/handlers.h"
#include "fs/fuse/handlers/mapping.h"
#include "fs/fuse/handlers/stalls.h"
#include "fs/fuse/handlers/stores.h"
#include "fs/fuse/ioctl/admin.h"
#include "fs/fuse/ioctl/transfers.h"
#include "fs/fuse/mount/mounting.h"
#include "util/log.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <sys/prctl.h>
#include <unistd.h>

static const struct fuse_lowlevel_ops handlers = {
    .init = on_init,

    .lookup = on_lookup,
    .forget = on_forget,
    .forget_multi = on_forget_many,
    .mknod = on_mknod,
    .mkdir = on_mkdir,
    .symlink = on_symlink,
    .readlink = on_readlink,
    .link = on_link,
    .unlink = on_unlink,
    .rmdir = on_rmdir,
    .rename = on_rename,

    .opendir = on_opendir,
    .readdir = on_readdir,
    .readdirplus = on_readdirplus,
    .fsyncdir = on_fsyncdir,

    .getattr = on_getattr,
    .setattr = on_setattr,
    .statfs = on_statfs,

    .setxattr = on_setxattr,
    .getxattr = on_getxattr,
    .listxattr = on_listxattr,
    .removexattr = on_removexattr,

    .open = on_open,
    .create = on_create,
    .flush = on_flush,
    .release = on_release,

    .read = on_read,
    .write = on_write,
    .fsync = on_fsync,
    .fallocate = on_fallocate,
    .lseek = on_lseek,
    .copy_file_range = on_copy,

    .ioctl = on_ioctl,
};

void server_prepare_process(void)
{
    prctl(PR_SET_IO_FLUSHER, 1, 0, 0, 0);
    sentinel_start();
}

static int find_paths(struct server *server, const char *volume, const char *directory,
                      struct error *error)
{
    struct stat attr;

    server->volume = realpath(volume, NULL);
    if (!server->volume)
        return error_errno(error, -errno, "%s", volume);
    server->directory = realpath(directory, NULL);
    if (!server->directory || stat(server->directory, &attr))
        return error_errno(error, -errno, "cannot mount on %s", directory);
    if (!S_ISDIR(attr.st_mode))
        return error_errno(error, -ENOTDIR, "cannot mount on %s", directory);
    return 0;
}

/* Stored ids are those of the daemon's user namespace. What it does not map, nobody can change. */
static void warn_of_unknown_owner(struct fs *fs)
{
    struct stat root;

    if (fs_getattr(fs, FS_ROOT_INO, &root) == 0 && !namespace_has_user(root.st_uid))
        log_line(LOG_WARNING,
                 "the top directory cannot be changed: this user namespace lacks its owner, "
                 "user %u; run mkfs in the namespace",
                 root.st_uid);
}

int server_mount(struct fs *fs, const char *volume, const char *directory,
                 const struct mount_options *options, struct server **server, struct error *error)
{
    struct server *new = calloc(1, sizeof(*new));

    if (!new)
        return error_errno(error, -ENOMEM, "cannot start the server");
    new->fs = fs;
    new->options = *options;
    new->mount_namespace = -1;
    pthread_mutex_init(&new->handles_lock, NULL);
    order_init(&new->order);
    own_init(&new->own);
    new->stop_event = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);

    int rc = new->stop_event < 0 ? error_errno(error, -errno, "cannot start the server") : 0;

    if (rc == 0 && (admin_create(new) || !(new->transfers = transfers_create())))
        rc = error_errno(error, -ENOMEM, "cannot start the server");
    if (rc == 0 && (!(new->copies = copies_create()) || !(new->stalls = stalls_create())))
        rc = error_errno(error, -ENOMEM, "cannot start the server");
    if (rc == 0 && (rc = mapping_start(new)) != 0)
        error_errno(error, rc, "cannot open the control socket");
    if (rc == 0)
        rc = find_paths(new, volume, directory, error);
    if (rc == 0)
        rc = mounting_begin(new, &handlers, error);
    if (rc) {
        server_destroy(new);
        return rc;
    }
    warn_of_unknown_owner(fs);
    *server = new;
    return 0;
}

/* Only a file that is open for reading and writing can have a mapping with dirty pages. */
static uint64_t *list_mappable(struct server *server, size_t *count)
{
    const struct handle *handle;
    size_t opens = 0;

    pthread_mutex_lock(&server->handles_lock);
    LIST_FOREACH (handle, &server->handles, link)
        opens++;

    uint64_t *inodes = calloc(opens + 1, sizeof(*inodes));

    *count = 0;
    LIST_FOREACH (handle, &server->handles, link) {
        if (inodes && (handle->flags & O_ACCMODE) == O_RDWR)
            inodes[(*count)++] = handle->ino;
    }
    pthread_mutex_unlock(&server->handles_lock);
    return inodes;
}

/* Dropping a file from the kernel's cache makes the kernel write its dirty pages first. */
static void collect_dirty_pages(struct server *server)
{
    size_t count;
    uint64_t *inodes = list_mappable(server, &count);

    if (!inodes) {
        log_line(LOG_ERR, "out of memory: stores to mappings that were not synced may be lost");
        return;
    }
    for (size_t i = 0; i < count; i++)
        notify_contents(server, inodes[i], 0, 0);
    free(inodes);
}

/* An inode that a program has open for writing, and not by passthrough; or 0. */
static uint64_t find_written(struct server *server)
{
    const struct handle *handle;

    pthread_mutex_lock(&server->handles_lock);
    LIST_FOREACH (handle, &server->handles, link) {
        if (handle->opened && fs_file_writable(handle->file) && !handle->dax.backing_id)
            break;
    }

    uint64_t ino = handle ? handle->ino : 0;

    pthread_mutex_unlock(&server->handles_lock);
    return ino;
}

static void prepare_to_stop(struct server *server)
{
    collect_dirty_pages(server);

    uint64_t ino = find_written(server);

    if (ino)
        own_end_flushes(server, ino);
    copies_stop(server->copies);
    transfers_stop(server->transfers);
}

int server_serve(struct server *server, server_ready *ready, void *context, struct error *error)
{
    struct loop *loop;
    struct fs_kernel kernel = cache_operations(server);

    fs_set_kernel(server->fs, &kernel);
    server->sync_all = stores_sync_all;
    sentinel_guard(server->device);
    mount_flags_watch(&server->mount_flags, server->mounted_as, server->options.sync);

    int rc = loop_start(server, &loop);

    if (rc)
        return error_errno(error, rc, "cannot start serving %s", server->directory);
    mounting_tune(server);
    if (ready)
        ready(context);
    loop_supervise(loop, prepare_to_stop);
    rc = loop_finish(loop);
    copies_stop(server->copies); /* if the mount has ended by itself */
    transfers_stop(server->transfers);
    if (server->options.blkdev) /* a umount that came just now returns when the connection closes */
        fs_sync(server->fs);
    return rc ? error_errno(error, rc, "cannot receive requests for %s", server->directory) : 0;
}

struct unmounter *server_destroy(struct server *server)
{
    struct unmounter *unmounter = server->unmounter;

    if (server->dax)
        dax_stop(server->dax);
    fs_set_kernel(server->fs, NULL);
    sentinel_stop();
    mounting_end(server);
    admin_destroy(server);
    transfers_destroy(server->transfers);
    while (!LIST_EMPTY(&server->handles))
        handle_close(server, LIST_FIRST(&server->handles));
    if (server->dax)
        dax_destroy(server->dax);
    close(server->stop_event);
    mount_flags_end(&server->mount_flags);
    own_destroy(&server->own);
    order_destroy(&server->order);
    copies_destroy(server->copies);
    stalls_destroy(server->stalls);
    pthread_mutex_destroy(&server->handles_lock);
    free(server->directory);
    free(server->volume);
    free(server);
    return unmounter;
}
