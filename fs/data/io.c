/* Reading and writing open files, all through their VMOs. */
#include "fs/core/state.h"
#include "fs/core/writeback.h"
#include "fs/data/file.h"
#include "util/macros.h"

#include <errno.h>
#include <fcntl.h>
#include <unistd.h>

#define READ_AHEAD_MAX (8 * MIB)
#define READ_RUN_MIN (64 * KIB) /* read in sequence before anything is read ahead */

/*
 * Keeps twice what has been read in sequence loading ahead. The kernel has several reads in flight,
 * which arrive in any order, so one that is near the last counts as in sequence.
 */
static void read_ahead(struct fs_file *file, uint64_t offset, uint64_t length)
{
    uint64_t most = min_u64(READ_AHEAD_MAX, file->fs->options.cache_size / 16);
    uint64_t end = offset + length;
    uint64_t from = 0;
    uint64_t to = 0;
    uint64_t window;

    pthread_mutex_lock(&file->inode->lock);
    if (offset > file->read_end + 4 * length || end + 4 * length < file->read_end)
        file->read_end = file->read_run = file->ahead = 0;
    file->read_end = max_u64(file->read_end, end);
    file->read_run += length;
    window = min_u64(2 * file->read_run, most);
    if (file->read_run > max_u64(length, READ_RUN_MIN) && file->ahead < end + window / 2) {
        from = max_u64(file->ahead, file->read_end);
        to = file->ahead = align_up(file->read_end + window, FS_PAGE_SIZE);
    }
    pthread_mutex_unlock(&file->inode->lock);
    if (from < to)
        prefetch(file->inode, from, min_u64(to, vmo_stream_size(file->vmo)));
}

ssize_t fs_read(struct fs_file *file, void *buffer, size_t length, uint64_t offset)
{
    size_t done = 0;

    if (offset >= FS_SIZE_MAX)
        return 0;
    length = min_u64(length, FS_SIZE_MAX - offset);
    read_ahead(file, offset, length);

    /* The kernel takes a short read for the end of the file, so damage fails the whole call. */
    while (done < length) {
        ssize_t got =
            vmo_stream_read(file->vmo, (uint8_t *)buffer + done, offset + done, length - done);

        if (got < 0)
            return got;
        if (got == 0)
            break;
        done += (size_t)got;
    }
    file->fs->counters.bytes_read += done;
    fs_file_accessed(file);
    return (ssize_t)done;
}

ssize_t file_store(struct fs_file *file, const void *buffer, size_t length, uint64_t offset)
{
    if (offset >= FS_SIZE_MAX)
        return -EFBIG;
    return vmo_stream_write(file->vmo, buffer, offset, min_u64(length, FS_SIZE_MAX - offset));
}

/* The kernel ignores a short count here, so it is all or an error. */
static int store_all(struct fs_file *file, const uint8_t *bytes, uint64_t offset, uint64_t end,
                     bool *stored)
{
    while (offset < end) {
        ssize_t put = file_store(file, bytes, end - offset, offset);

        if (put <= 0)
            return put ? (int)put : -EIO;
        *stored = true;
        bytes += put;
        offset += (uint64_t)put;
    }
    return 0;
}

/* Leaves out the pages that an abort has cut off, and those that it has made stale. */
static int store_pages(struct fs_file *file, const uint8_t *bytes, size_t length, uint64_t offset,
                       bool *stored)
{
    uint64_t end = min_u64(offset + length, vmo_stream_size(file->vmo));
    uint64_t stop;
    int rc = 0;

    for (uint64_t start = offset; rc == 0 && start < end; start = stop) {
        bool stale = transaction_is_stale(&file->party, start);

        stop = start;
        while (stop < end && transaction_is_stale(&file->party, stop) == stale)
            stop = min_u64(align_down(stop, FS_PAGE_SIZE) + FS_PAGE_SIZE, end);
        if (!stale)
            rc = store_all(file, bytes + (start - offset), start, stop, stored);
    }
    return rc;
}

static int refuse_writeback(struct fs_file *file, uint64_t offset, uint64_t end)
{
    protect_log_refusal(file->content);
    transaction_drop_refused(&file->party, offset, end);
    return -EPERM;
}

static ssize_t take_writeback(struct fs_file *file, const void *buffer, size_t length,
                              uint64_t offset)
{
    if (protect_check(file->content, PROTECT_REWRITE))
        return refuse_writeback(file, offset, offset + length);
    transaction_enter_writeback(&file->party, offset, offset + length);
    if (protect_check(file->content, PROTECT_REWRITE)) {
        file_end_change(file, false);
        return refuse_writeback(file, offset, offset + length);
    }

    flush_note_taking(file->content);

    bool stored = false;
    int rc = store_pages(file, buffer, length, offset, &stored);

    flush_note_taking(NULL);
    file_end_change(file, stored || rc != -ENOSPC); /* a new time would take room too */
    if (rc)
        transaction_lose_writeback(&file->party, offset, offset + length);
    return rc ? rc : (ssize_t)length;
}

static ssize_t append(struct fs_file *file, const void *buffer, size_t length, uint64_t *offset)
{
    if (length > FS_SIZE_MAX - vmo_stream_size(file->vmo))
        return -EFBIG;
    return vmo_stream_append(file->vmo, buffer, length, offset);
}

static ssize_t take_write(struct fs_file *file, const void *buffer, size_t length, uint64_t *offset,
                          unsigned flags)
{
    uint64_t asked = *offset;
    bool misplaced = false;
    ssize_t put = file_enter(file, CHANGE_SHARED,
                             flags & FS_APPEND ? FS_SIZE_MAX : min_u64(asked, FS_SIZE_MAX));

    if (put == 0) {
        misplaced = (flags & FS_AT_END) && transaction_misplaces_append(&file->party, asked);
        put = misplaced || (flags & FS_APPEND) ? append(file, buffer, length, offset)
                                               : file_store(file, buffer, length, asked);
        file_end_change(file, put > 0);
    }
    if (put == -EPERM && (flags & FS_COPIED))
        transaction_drop_refused(&file->party, asked, asked + length);
    else if (misplaced)
        transaction_lose_write(&file->party, min_u64(asked, *offset), FS_SIZE_MAX);
    else if ((flags & FS_COPIED) && put != (ssize_t)length)
        transaction_lose_write(&file->party, asked + (put > 0 ? (uint64_t)put : 0), asked + length);
    return put;
}

ssize_t fs_write(struct fs_file *file, const void *buffer, size_t length, uint64_t offset,
                 unsigned flags)
{
    ssize_t put = file_check_writable(file);

    if (put || length == 0)
        return put;
    put = flags & FS_WRITEPAGE ? take_writeback(file, buffer, length, offset)
                               : take_write(file, buffer, length, &offset, flags);
    if (put > 0) {
        file->fs->counters.bytes_written += (uint64_t)put;
        flush_behind(file->content, offset, (uint64_t)put);
    }
    return put;
}

static int64_t seek_extents(struct content *content, uint64_t offset, uint64_t size, bool data)
{
    uint64_t end = divide_up(size, FS_PAGE_SIZE);
    struct extent_map map;
    struct inode_row row;
    struct extent extent;

    content_read_extents(content->inode, &row, &map);
    for (uint64_t page = offset / FS_PAGE_SIZE; page < end; page = extent.end) {
        int rc = extent_next(&map, page, end, &extent);

        if (rc)
            return rc;
        if ((extent.kind == EXTENT_DATA) == data)
            return (int64_t)max_u64(offset, page * FS_PAGE_SIZE);
    }
    return data ? -ENXIO : (int64_t)size;
}

/* A file whose changes cannot be put in its extents now counts as all data, as lseek allows. */
int64_t fs_seek(struct fs_file *file, uint64_t offset, int whence)
{
    struct content *content = file->content;
    uint64_t size = vmo_stream_size(file->vmo);
    int64_t found;

    if (whence != SEEK_DATA && whence != SEEK_HOLE)
        return -EINVAL;
    if (offset >= size)
        return -ENXIO;
    if (writeback_lock_settled(content))
        found = seek_extents(content, offset, size, whence == SEEK_DATA);
    else
        found = (int64_t)(whence == SEEK_DATA ? offset : size);
    pthread_mutex_unlock(&content->writeback);
    return found;
}

int fs_hint(struct fs_file *file, enum vmo_hint hint, uint64_t offset, uint64_t length)
{
    uint64_t size = vmo_stream_size(file->vmo);

    if (offset >= size)
        return 0;
    length = min_u64(length, size - offset);
    if (hint != VMO_PREFETCH)
        return vmo_hint(file->vmo, hint, offset, length);

    /* More than this would evict its own beginning. */
    prefetch(file->inode, offset, offset + min_u64(length, file->fs->options.cache_size * 3 / 4));
    return 0;
}
