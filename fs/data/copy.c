/* Copying between files: whole pages by sharing their chunks, and the rest through the VMOs. */
#include "fs/core/state.h"
#include "fs/core/update.h"
#include "fs/core/writeback.h"
#include "fs/data/file.h"
#include "pager/mapping.h"
#include "util/macros.h"

#include <errno.h>
#include <stdlib.h>

#define BUFFER_SIZE (256 * KIB)

struct copy {
    struct fs_file *from;
    struct fs_file *to;
    uint64_t from_offset; /* both move as the copy goes on */
    uint64_t to_offset;
    uint64_t left;
    uint64_t step; /* the pages that the last update shared */
};

static void advance(struct copy *copy, uint64_t length)
{
    copy->from_offset += length;
    copy->to_offset += length;
    copy->left -= length;
}

static int copy_bytes(struct copy *copy, uint64_t length)
{
    uint8_t *buffer = length ? malloc(min_u64(length, BUFFER_SIZE)) : NULL;
    ssize_t moved = length && !buffer ? -ENOMEM : 0;

    while (length && moved >= 0) {
        moved = vmo_stream_read(copy->from->vmo, buffer, copy->from_offset,
                                min_u64(length, BUFFER_SIZE));
        if (moved == 0) /* the source has shrunk */
            moved = -ENODATA;
        if (moved > 0)
            moved = file_store(copy->to, buffer, (size_t)moved, copy->to_offset);
        if (moved > 0) {
            advance(copy, (uint64_t)moved);
            length -= (uint64_t)moved;
        }
    }
    free(buffer);
    return moved < 0 ? (int)moved : 0;
}

/* Holes, and space that the source holds, become holes, but space that the copy holds stays. */
static int share_extent(const struct extent_map *to, struct extent extent, uint64_t start)
{
    extent.end = start + extent_pages(&extent);
    extent.start = start;
    if (extent.kind == EXTENT_DATA)
        return extent_share(to, &extent);
    return extent_convert(to, extent.start, extent.end, EXTENT_DATA, EXTENT_HOLE);
}

static int share_step(struct update *update, void *context)
{
    struct copy *copy = context;
    uint64_t source = copy->from_offset / FS_PAGE_SIZE;
    uint64_t target = copy->to_offset / FS_PAGE_SIZE;
    struct extent_map from;
    struct extent_map to;
    struct extent extent;
    uint64_t stop;
    struct inode_row row;
    int rc = update_edit_extents(update, copy->to->inode, &to);

    /* The source is only read, as one in a snapshot must be; unless it is the target too. */
    if (rc == 0 && copy->from->inode == copy->to->inode)
        from = to;
    else
        content_read_extents(copy->from->inode, &row, &from);
    if (rc == 0)
        rc = extent_step(&from, source, source + copy->left / FS_PAGE_SIZE, &stop);
    if (rc == 0)
        rc = extent_step(&to, target, target + (stop - source), &stop);
    if (rc)
        return rc;
    copy->step = stop - target;
    to.row->size = max_u64(to.row->size, stop * FS_PAGE_SIZE);
    for (uint64_t done = 0; rc == 0 && done < copy->step; done += extent_pages(&extent)) {
        rc = extent_next(&from, source + done, source + copy->step, &extent);
        if (rc == 0)
            rc = share_extent(&to, extent, target + done);
    }
    return rc;
}

/*
 * Brings the target's VMO into line with a step that its extents have taken. The part for which
 * that fails is not counted, and there the VMO prevails at the next writeback: a drop fails only
 * inside a run of zeros that is still to be written back, and the cut removes what lies
 * past the size.
 */
static int finish_step(struct copy *copy)
{
    struct content *to = copy->to->content;
    uint64_t first = copy->to_offset / FS_PAGE_SIZE;
    uint64_t end = (first + copy->step) * FS_PAGE_SIZE;
    int grown = end > vmo_stream_size(to->vmo) ? vmo_adopt_stream_size(to->vmo, end) : 0;
    int dropped = content_drop_pages(to, first, first + copy->step);
    uint64_t size = vmo_stream_size(to->vmo);

    if (grown)
        to->cut = min_u64(to->cut, size);
    if (grown && !dropped && size > copy->to_offset)
        advance(copy, size - copy->to_offset);
    if (grown || dropped) {
        flush_list(to);
        return grown ? grown : dropped;
    }
    advance(copy, copy->step * FS_PAGE_SIZE);
    return 0;
}

static int share_settled(struct copy *copy)
{
    struct content *to = copy->to->content;
    int rc = 0;

    while (rc == 0 && copy->left >= FS_PAGE_SIZE) {
        pthread_rwlock_wrlock(&to->map);
        rc = update_try(copy->to->fs, JOURNAL_NEW, share_step, copy);
        if (rc == 0)
            rc = finish_step(copy);
        pthread_rwlock_unlock(&to->map);
    }
    return rc;
}

/* Shares what it can, and leaves the rest to copy_bytes. */
static int share_pages(struct copy *copy)
{
    struct content *from = copy->from->content;
    struct content *to = copy->to->content;
    struct content *first = from->inode->ino < to->inode->ino ? from : to;
    struct content *second = first == from ? to : from;
    bool settled = writeback_lock_settled(first);
    int rc = 0;

    if (second != first)
        settled = writeback_lock_settled(second) && settled;
    if (settled && copy->from_offset + copy->left <= vmo_stream_size(from->vmo))
        rc = share_settled(copy);
    if (second != first)
        pthread_mutex_unlock(&second->writeback);
    pthread_mutex_unlock(&first->writeback);
    return rc == -EMLINK ? 0 : rc;
}

static int copy_lined_up(struct copy *copy)
{
    struct vmo *to = copy->to->content->vmo;
    uint64_t head = align_up(copy->to_offset, FS_PAGE_SIZE) - copy->to_offset;
    int rc = copy_bytes(copy, min_u64(head, copy->left));
    int reloaded;

    if (rc || copy->left < FS_PAGE_SIZE)
        return rc;
    vmo_protect(to, 0, PAGER_MAX_SIZE); /* it waits for clients, so before the source is locked */
    rc = vmo_untrapped_prepare(to, max_u64(vmo_stream_size(to), copy->to_offset + copy->left));
    if (rc == 0 && (rc = share_pages(copy)) == -ENOSPC) {
        space_gather(copy->to->fs);
        rc = share_pages(copy);
    }
    reloaded = vmo_untrapped_reload(to);
    return rc ? rc : reloaded;
}

/*
 * A directly mapped source waits for its client's address space, which munmap holds until the
 * target's pages in the kernel's cache are written back. So the target is not locked meanwhile.
 */
static int64_t copy_apart(struct copy *copy)
{
    uint8_t *buffer = malloc(BUFFER_SIZE);
    uint64_t length = copy->left;
    ssize_t moved = buffer ? 1 : -ENOMEM;

    while (copy->left && moved > 0) {
        moved = fs_read(copy->from, buffer, min_u64(copy->left, BUFFER_SIZE), copy->from_offset);
        if (moved > 0)
            moved = fs_write(copy->to, buffer, (size_t)moved, copy->to_offset, 0);
        if (moved > 0)
            advance(copy, (uint64_t)moved);
    }
    free(buffer);
    return copy->left < length ? (int64_t)(length - copy->left) : moved;
}

int64_t fs_copy(struct fs_file *from, uint64_t from_offset, struct fs_file *to, uint64_t to_offset,
                uint64_t length)
{
    uint64_t size = vmo_stream_size(from->vmo);
    struct copy copy = {from, to, from_offset, to_offset, 0, 0};
    int rc;

    if (from->fs != to->fs)
        return -EXDEV;
    if (from_offset >= size || length == 0)
        return 0;
    if (to_offset >= FS_SIZE_MAX)
        return -EFBIG;
    length = copy.left = min_u64(min_u64(length, size - from_offset), FS_SIZE_MAX - to_offset);
    if (from->inode == to->inode && from_offset < to_offset + length &&
        to_offset < from_offset + length)
        return -EINVAL;
    if (from->content->mappers && transaction_is_cached(&to->party))
        return copy_apart(&copy);
    rc = file_begin_change(to, to_offset);
    if (rc)
        return rc;
    if (from_offset % FS_PAGE_SIZE == to_offset % FS_PAGE_SIZE)
        rc = copy_lined_up(&copy);
    if (rc == 0)
        rc = copy_bytes(&copy, copy.left);
    file_end_change(to, copy.left < length);
    return copy.left < length || rc == -ENODATA ? (int64_t)(length - copy.left) : rc;
}
