/* Requests for the contents of an open file. */
#include "fs/fuse/channel/loop.h"
#include "fs/fuse/channel/wire.h"
#include "fs/fuse/handlers/commit.h"
#include "fs/fuse/handlers/copies.h"
#include "fs/fuse/handlers/handlers.h"
#include "fs/fuse/handlers/privileges.h"
#include "fs/fuse/handlers/stalls.h"
#include "fs/fuse/handlers/stores.h"
#include "fs/fuse/handlers/synchronous.h"
#include "util/host_page.h"
#include "util/macros.h"

#include <errno.h>
#include <fcntl.h>
#include <unistd.h>

#define COPY_MAX GIB /* the count in the reply has 32 bits */

static void reply_count(fuse_req_t req, uint64_t ino, int64_t count)
{
    if (count == -ENOSPC)
        dax_explain_no_space(server_of(req)->dax, ino);
    if (count < 0)
        reply_status(req, (int)count);
    else
        fuse_reply_write(req, (size_t)count);
}

static bool is_buffered(const struct fuse_file_info *info)
{
    return !(handle_of(info)->reply_flags & FOPEN_DIRECT_IO) && !(info->flags & O_DIRECT);
}

static ssize_t read_to_scratch(size_t size, uint64_t offset, const struct fuse_file_info *info)
{
    const struct handle *handle = handle_of(info);
    ssize_t count =
        size > FRONT_IO_MAX ? -EINVAL : fs_read(handle->file, wire_scratch(), size, offset);

    /* The kernel is about to hold these pages. Once it has the reply, the handle may be closed. */
    if (is_buffered(info) && count > 0)
        fs_hint(handle->file, VMO_DONT_NEED, offset, (uint64_t)count);
    return count;
}

static void reply_scratch(fuse_req_t req, ssize_t count)
{
    if (count < 0)
        reply_status(req, (int)count);
    else
        fuse_reply_buf(req, wire_scratch(), (size_t)count);
}

static void fill_from_vmo(fuse_req_t req, size_t size, uint64_t offset,
                          const struct fuse_file_info *info)
{
    struct server *server = server_of(req);
    struct fill fill = {.req = req, .handle = handle_of(info), .size = size};

    stalls_enter(server->stalls, &fill);

    int rc = copies_lend(server, fill.handle, offset, size);
    ssize_t count = rc ? rc : read_to_scratch(size, offset, info);

    if (stalls_leave(server->stalls, &fill))
        reply_scratch(req, count);
}

/* A READ that fills the kernel's cache is nobody's, and so names no owner of locks. */
void on_read(fuse_req_t req, fuse_ino_t ino, size_t size, off_t offset, struct fuse_file_info *info)
{
    bool fills = info->lock_owner == 0;

    if (fills)
        refills_note_read(server_of(req), ino, (uint64_t)offset, (uint64_t)offset + size);
    if (fills && handle_of(info)->dax.on_vmo)
        fill_from_vmo(req, size, (uint64_t)offset, info);
    else
        reply_scratch(req, read_to_scratch(size, (uint64_t)offset, info));
}

static int drop_privileges(fuse_req_t req, const struct handle *handle)
{
    int rc = wire_drops_privileges() ? privileges_drop(req, handle->ino) : 0;

    if (rc == 0 && (handle->reply_flags & FOPEN_DIRECT_IO))
        rc = privileges_drop_capabilities(fs_of(req), handle->ino);
    return rc;
}

static unsigned write_flags(const struct fuse_file_info *info)
{
    if (info->writepage)
        return FS_WRITEPAGE;
    return (info->flags & O_APPEND ? FS_AT_END : 0) | (is_buffered(info) ? FS_COPIED : 0);
}

/*
 * Sees that the kernel's cache has no older bytes than a write that it has passed on. Returns
 * whether the reply is still the caller's to send.
 */
static bool end_cached_write(fuse_req_t req, uint64_t ino, uint64_t offset, size_t length)
{
    struct server *server = server_of(req);
    struct fill fill = {.req = req, .size = length};

    if (refills_may_hide(server, ino, offset, offset + length)) {
        loop_step_aside();
        stalls_enter(server->stalls, &fill);
        notify_contents(server, ino, offset, length);
        if (!stalls_leave(server->stalls, &fill))
            return false;
    }
    refills_end_write(server, ino);
    return true;
}

void on_write(fuse_req_t req, fuse_ino_t ino, const char *data, size_t size, off_t offset,
              struct fuse_file_info *info)
{
    struct handle *handle = handle_of(info);
    unsigned flags = write_flags(info);
    int rc = info->writepage ? 0 : drop_privileges(req, handle);
    ssize_t count = rc ? rc : fs_write(handle->file, data, size, (uint64_t)offset, flags);

    /* Other opens read through the cache, and not every kernel drops what this has outdated. */
    if (count > 0 && !handle->dax.on_vmo && (handle->reply_flags & FOPEN_DIRECT_IO))
        notify_contents(server_of(req), ino, (uint64_t)offset, (uint64_t)count);

    /* The kernel keeps whole host pages. One written in part is likely to be written again. */
    if (is_buffered(info) && count > 0 && (uint64_t)(offset | count) % host_page_size() == 0)
        fs_hint(handle->file, VMO_DONT_NEED, (uint64_t)offset, (uint64_t)count);
    if (count < 0 && info->writepage)
        stores_log_refusal(handle, (int)count);
    if (count > 0 && !info->writepage)
        rc = synchronous_write(server_of(req), handle, info->flags, (uint64_t)offset,
                               (uint64_t)count);
    if (rc == 0 && count > 0 && !info->writepage && is_buffered(info) &&
        !end_cached_write(req, ino, (uint64_t)offset, (size_t)count))
        return;
    reply_count(req, ino, rc ? rc : count);
}

void on_fsync(fuse_req_t req, fuse_ino_t ino, int data_only, struct fuse_file_info *info)
{
    (void)ino;
    (void)data_only;
    copies_refresh(handle_of(info));
    if (commit_end_handover(req, handle_of(info)))
        reply_status(req, -EINPROGRESS);
    else
        reply_status(req, fs_fsync(handle_of(info)->file));
}

void on_fallocate(fuse_req_t req, fuse_ino_t ino, int mode, off_t offset, off_t length,
                  struct fuse_file_info *info)
{
    int rc = fs_fallocate(handle_of(info)->file, mode, (uint64_t)offset, (uint64_t)length);

    if (rc == -ENOSPC)
        dax_explain_no_space(server_of(req)->dax, ino);
    reply_status(req, rc ? rc : synchronous_contents(server_of(req), handle_of(info)));
}

/*
 * A program may have stored into a hole through a mapping. The kernel does not write such pages
 * back before it asks about holes, and a copy that believed the answer would lose them.
 */
static void collect_hole(struct server *server, const struct handle *handle, uint64_t start)
{
    int64_t end = fs_seek(handle->file, start, SEEK_DATA);

    if (end < 0 || (uint64_t)end > start)
        notify_contents(server, handle->ino, start, end < 0 ? 0 : (uint64_t)end - start);
}

static int64_t seek(struct server *server, const struct handle *handle, uint64_t offset, int whence)
{
    if (whence == SEEK_DATA) {
        collect_hole(server, handle, offset);
        return fs_seek(handle->file, offset, whence);
    }

    int64_t hole = fs_seek(handle->file, offset, whence);

    while (hole >= 0) {
        collect_hole(server, handle, (uint64_t)hole);

        int64_t again = fs_seek(handle->file, (uint64_t)hole, whence);

        if (again == hole || again == -ENXIO)
            break;
        hole = again;
    }
    return hole;
}

void on_lseek(fuse_req_t req, fuse_ino_t ino, off_t offset, int whence, struct fuse_file_info *info)
{
    int64_t found =
        offset < 0 ? -ENXIO : seek(server_of(req), handle_of(info), (uint64_t)offset, whence);

    (void)ino;
    if (found < 0)
        reply_status(req, (int)found);
    else
        fuse_reply_lseek(req, found);
}

void on_copy(fuse_req_t req, fuse_ino_t from_ino, off_t from_offset, struct fuse_file_info *from,
             fuse_ino_t to_ino, off_t to_offset, struct fuse_file_info *to, size_t length,
             int flags)
{
    int64_t count = fs_copy(handle_of(from)->file, (uint64_t)from_offset, handle_of(to)->file,
                            (uint64_t)to_offset, min_u64(length, COPY_MAX));
    int rc = count > 0 ? synchronous_contents(server_of(req), handle_of(to)) : 0;

    (void)from_ino;
    (void)flags;
    reply_count(req, to_ino, rc ? rc : count);
}
