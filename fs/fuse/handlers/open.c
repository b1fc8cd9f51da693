/* Opening and closing regular files, and the list of those that are open. */
#include "fs/fuse/channel/wire.h"
#include "fs/fuse/handlers/dirsync.h"
#include "fs/fuse/handlers/handlers.h"
#include "fs/fuse/handlers/mapping.h"
#include "fs/fuse/handlers/privileges.h"
#include "fs/fuse/handlers/stalls.h"
#include "fs/fuse/handlers/synchronous.h"
#include "fs/fuse/handlers/views.h"
#include "fs/process/proc.h"

#include <errno.h>
#include <fcntl.h>
#include <stdatomic.h>
#include <stdlib.h>

/* 0 if the caller is outside our pid namespace. */
static pid_t caller_process(fuse_req_t req)
{
    return proc_process_of(fuse_req_ctx(req)->pid, 0);
}

static bool is_silent_writer(const struct handle *handle)
{
    return (handle->reply_flags & FOPEN_NOFLUSH) && fs_file_writable(handle->file);
}

void handle_close(struct server *server, struct handle *handle)
{
    if (handle->dax.on_vmo)
        stalls_await(server->stalls, handle);
    pthread_mutex_lock(&server->handles_lock);
    LIST_REMOVE(handle, link);
    pthread_mutex_unlock(&server->handles_lock);
    refills_note_close(server, handle->ino);
    server->silent_writers -= is_silent_writer(handle);
    own_close(&server->own, handle->ino);
    views_abandon(server, handle);
    fs_file_end(handle->file);
    dax_close(server->dax, &handle->dax);
    free(handle->handovers);
    free(handle);
}

bool handle_any_writer(struct server *server, uint64_t ino)
{
    struct handle *handle;

    pthread_mutex_lock(&server->handles_lock);
    LIST_FOREACH (handle, &server->handles, link) {
        if (handle->ino == ino && fs_file_writable(handle->file))
            break;
    }
    pthread_mutex_unlock(&server->handles_lock);
    return handle != NULL;
}

int handle_truncate(fuse_req_t req, uint64_t ino, const struct handle *handle, uint64_t size)
{
    if (handle && fs_file_writable(handle->file))
        return fs_truncate(handle->file, size);
    return fs_truncate_by_name(fs_of(req), ino, caller_process(req), size);
}

static int truncate_at_open(fuse_req_t req, const struct handle *handle)
{
    int rc = wire_drops_privileges() ? privileges_drop(req, handle->ino) : 0;

    if (rc == 0)
        rc = handle_truncate(req, handle->ino, handle, 0);
    return rc ? rc : synchronous_truncation(server_of(req), handle->ino, handle);
}

/*
 * The open stands for reads that never reach the daemon: a passthrough reader's and, under
 * strictatime, those from the kernel's cache. Emptying that cache instead would take pages from
 * under other programs' mappings.
 */
static void note_reader(struct server *server, const struct handle *handle)
{
    bool passes_through = handle->dax.backing_id && !fs_file_writable(handle->file);
    bool strict = server->options.fs.strict_atime && (handle->flags & O_ACCMODE) != O_WRONLY;

    if (passes_through || strict)
        fs_file_accessed(handle->file);
    if (strict)
        notify_attributes(server, handle->ino);
}

/*
 * A FLUSH costs each close a round trip, and is how a death is heard of before the locks go. Any
 * writer may begin a transaction, but one that only fills a new file is spared. Closing any
 * descriptor drops a POSIX lock, so on a flagged file a reader's counts too.
 */
static void choose_traits(struct server *server, struct handle *handle, bool created)
{
    int access = handle->flags & O_ACCMODE;
    bool silent = access == O_RDONLY ? !fs_is_transactional(server->fs, handle->ino)
                                     : created && access == O_WRONLY;
    bool cached = access == O_RDWR && !(handle->reply_flags & FOPEN_DIRECT_IO);

    handle->reply_flags |= silent ? FOPEN_NOFLUSH : 0;
    server->silent_writers += is_silent_writer(handle);
    fs_file_set_traits(handle->file, (silent ? FS_OPEN_SILENT : 0) | (cached ? FS_OPEN_CACHED : 0));
}

static int handle_open(fuse_req_t req, uint64_t ino, int flags, bool created,
                       struct handle **result)
{
    struct server *server = server_of(req);
    struct handle *handle = malloc(sizeof(*handle));

    if (!handle)
        return -ENOMEM;
    *handle = (struct handle){.ino = ino, .flags = flags, .reply_flags = FOPEN_KEEP_CACHE};

    dax_reap(server->dax, ino);
    fs_settle(server->fs, ino, true);

    pid_t process = caller_process(req);
    int rc = fs_check_open(server->fs, ino, flags);

    if (rc == 0)
        rc = fs_file_open(server->fs, ino, flags, process, &handle->file);
    if (rc) {
        free(handle);
        return rc;
    }
    handle->dax = (struct dax_open){handle->file, flags, process, .thread = fuse_req_ctx(req)->pid};
    pthread_mutex_lock(&server->handles_lock);
    LIST_INSERT_HEAD(&server->handles, handle, link);
    pthread_mutex_unlock(&server->handles_lock);

    rc = flags & O_TRUNC ? truncate_at_open(req, handle) : 0;
    if (rc == 0)
        rc = mapping_open(server, handle);
    if (rc) {
        handle_close(server, handle);
        return rc;
    }
    choose_traits(server, handle, created);
    note_reader(server, handle);
    handle->opened = true;
    *result = handle;
    return 0;
}

static void open_and_reply(fuse_req_t req, uint64_t ino, int flags, const struct stat *created)
{
    struct server *server = server_of(req);
    struct handle *handle = NULL;
    int rc = handle_open(req, ino, flags, created != NULL, &handle);

    if (rc) {
        reply_status(req, rc);
        return;
    }

    /* Once the kernel has the reply, the handle may be closed at any time. */
    uint64_t unsettled = handle->dax.on_vmo && !handle->dax.backing_id ? handle->dax.serial : 0;
    struct view_name *view = fs_file_is_view(handle->file) ? views_take_name(server, ino) : NULL;

    if (wire_reply_open(req, handle, created))
        handle_close(server, handle);
    else if (unsettled)
        dax_replied(server->dax, ino, unsettled);
    views_retire_name(server, view);
}

void on_open(fuse_req_t req, fuse_ino_t ino, struct fuse_file_info *info)
{
    if (own_is_opening(&server_of(req)->own, fuse_req_ctx(req)->pid))
        wire_reply_own_open(req);
    else
        open_and_reply(req, ino, info->flags, NULL);
}

void on_create(fuse_req_t req, fuse_ino_t dir, const char *name, mode_t mode,
               struct fuse_file_info *info)
{
    struct fs_new_inode spec = new_inode_of(req, S_IFREG | mode);
    bool nameless = (info->flags & O_TMPFILE) == O_TMPFILE;
    struct server *server = server_of(req);
    struct stat attr;
    int rc = fs_create(server->fs, dir, nameless ? NULL : name, &spec, &attr);

    if (rc == 0 && !nameless)
        rc = dirsync_commit(server, dir);
    if (rc)
        reply_status(req, rc);
    else
        open_and_reply(req, attr.st_ino, info->flags & ~O_TRUNC, &attr);
    dirsync_after_reply(server, rc, dir, name);
    fs_use_pause(server->fs);
}

void on_flush(fuse_req_t req, fuse_ino_t ino, struct fuse_file_info *info)
{
    struct handle *handle = handle_of(info);

    if (!handle) {
        reply_status(req, server_of(req)->own.parting ? -ENOSYS : 0);
        return;
    }
    handle->flushed = true;
    fs_file_flush(handle->file);
    own_close(&server_of(req)->own, ino);
    reply_status(req, atomic_exchange(&handle->close_error, 0));
}

void on_release(fuse_req_t req, fuse_ino_t ino, struct fuse_file_info *info)
{
    (void)ino;
    if (handle_of(info))
        handle_close(server_of(req), handle_of(info));
    reply_status(req, 0);
}
