#include "fs/atomic.h"

#include "fs/resize.h"
#include "fs/volume.h"
#include "fs/writeback.h"
#include "pager/mapping.h"
#include "util/log.h"
#include "util/macros.h"

#include <errno.h>
#include <inttypes.h>

/* ---- Who is writing ---- */

static bool is_atomic_locked(const struct inode *inode)
{
    return inode->row.flags & FS_ATOMIC;
}

/* A process that is not known (0) is given the benefit of the doubt. */
static bool is_foreign_locked(const struct fs_file *file)
{
    const struct content *content = file->content;

    return content->writer && file->opener && content->writer != file->opener &&
           (content->begun || content->mappers);
}

int atomic_join(struct fs_file *file, bool any_process)
{
    struct content *content = file->content;
    int rc = 0;

    pthread_mutex_lock(&file->inode->lock);
    if (is_atomic_locked(file->inode) && !any_process && is_foreign_locked(file)) {
        rc = -EBUSY;
    } else if (is_atomic_locked(file->inode)) {
        if (!content->begun && !content->mappers)
            content->writer = 0;
        if (!content->writer)
            content->writer = file->opener;
        content->begun = true;
        file->wrote_in = content->transaction;
    }
    pthread_mutex_unlock(&file->inode->lock);
    return rc;
}

void atomic_lose(struct content *content)
{
    pthread_mutex_lock(&content->inode->lock);
    content->lost = is_atomic_locked(content->inode);
    pthread_mutex_unlock(&content->inode->lock);
}

/* Someone who may only read must not be able to commit half of another's transaction. */
int atomic_may_commit(struct fs_file *file)
{
    int rc = 0;

    if (!content_is_atomic(file->content))
        return 0;
    pthread_mutex_lock(&file->inode->lock);
    if (file->content->lost)
        rc = -EIO;
    else if (!fs_file_writable(file) && (file->content->begun || file->content->mappers) &&
             (!file->opener || file->opener != file->content->writer))
        rc = -EBUSY;
    pthread_mutex_unlock(&file->inode->lock);
    return rc;
}

/* ---- The swap inode ---- */

static int create_swap(struct txn *txn, void *context)
{
    struct inode_row *row;
    int rc = txn_create(txn, context, &row);

    if (rc == 0) {
        row->mode = S_IFREG;
        row->flags = INODE_SWAP;
    }
    return rc;
}

int atomic_swap_out(struct content *content)
{
    struct fs *fs = content->inode->fs;
    struct inode *swap = NULL;
    uint64_t ino;
    int rc;

    if (!content_in_transaction(content))
        return 0;
    if (!content->swap) {
        rc = txn_try(fs, JOURNAL_REPLACE, create_swap, &ino);
        if (rc || (rc = inode_get(fs, ino, &swap)) != 0)
            return rc;
        pthread_rwlock_wrlock(&content->map);
        content->swap = swap;
        pthread_rwlock_unlock(&content->map);
    }
    return writeback_swap(content);
}

int atomic_swap_in(struct txn *txn, struct content *content, uint64_t first, uint64_t end)
{
    struct extent_map swap;
    struct extent_map file;
    struct extent extent;
    int rc;

    if (!content->swap)
        return 0;
    rc = txn_edit_extents(txn, content->swap, &swap);
    if (rc == 0)
        rc = txn_edit_extents(txn, content->inode, &file);
    for (uint64_t page = first; rc == 0 && page < end; page = extent.end) {
        rc = extent_next(&swap, page, end, &extent);
        if (rc || extent.kind != EXTENT_DATA)
            continue;
        rc = journal_reference(txn->journal, extent.chunk, extent.chunk_page,
                               (unsigned)extent_pages(&extent), 1);
        if (rc == 0)
            rc = journal_unswap(txn->journal, extent.chunk, file.ino);
        if (rc == 0)
            rc = extent_replace(&file, &extent);
    }
    return rc ? rc : extent_punch(&swap, first, end);
}

struct swap_range {
    struct inode *swap;
    uint64_t first;
    uint64_t end;
};

static int punch_swap(struct txn *txn, void *context)
{
    const struct swap_range *range = context;
    struct extent_map map;
    int rc = txn_edit_extents(txn, range->swap, &map);

    return rc ? rc : extent_punch(&map, range->first, range->end);
}

/* ---- Taking changes back ---- */

typedef int vmo_range_call(struct vmo *vmo, uint64_t offset, uint64_t length);

/* Forgets what is swapped of pages [first, end), and does `call` to them in the VMO. */
static int override_pages(struct content *content, uint64_t first, uint64_t end,
                          vmo_range_call *call)
{
    struct swap_range range = {NULL, first, end};
    int rc = 0;

    if (first >= end)
        return 0;
    pthread_mutex_lock(&content->writeback);
    pthread_rwlock_wrlock(&content->map);
    range.swap = content->swap;
    if (range.swap)
        rc = txn_try(content->inode->fs, JOURNAL_REPLACE, punch_swap, &range);
    if (rc == 0 && (rc = call(content->vmo, first * FS_PAGE_SIZE, (end - first) * FS_PAGE_SIZE)))
        atomic_lose(content);
    pthread_rwlock_unlock(&content->map);
    pthread_mutex_unlock(&content->writeback);
    return rc;
}

static uint64_t page_count(struct content *content)
{
    return divide_up(vmo_stream_size(content->vmo), FS_PAGE_SIZE);
}

int atomic_punch(struct content *content, uint64_t first, uint64_t end)
{
    return override_pages(content, first, min_u64(end, page_count(content)), vmo_zero);
}

/* The caller holds `map`, and forgets the swap inode once it has let go. */
static struct inode *reset_locked(struct content *content)
{
    struct inode *swap = content->swap;

    content->swap = NULL;
    content->cut = NO_CUT;
    pthread_mutex_lock(&content->inode->lock);
    content->transaction++;
    content->begun = content->lost = false;
    pthread_mutex_unlock(&content->inode->lock);
    return swap;
}

static void drop_swap(struct inode *swap)
{
    if (swap)
        orphan_forget(swap);
    inode_put(swap);
}

void atomic_finish(struct content *content)
{
    struct inode *swap;

    pthread_rwlock_wrlock(&content->map);
    swap = reset_locked(content);
    pthread_rwlock_unlock(&content->map);
    drop_swap(swap);
}

/* Clean pages go too: one may have been swapped, or supplied as zeros past the cut. */
static int roll_back(struct content *content)
{
    struct inode *swap = NULL;
    struct inode_row row;
    int rc;

    pthread_mutex_lock(&content->writeback);
    pthread_rwlock_wrlock(&content->map);
    inode_read(content->inode, &row);
    rc = vmo_adopt_stream_size(content->vmo, row.size);
    if (rc == 0)
        rc = resize_drop_pages(content, 0, EXTENT_PAGES_MAX);
    if (rc == 0)
        swap = reset_locked(content);
    else
        atomic_lose(content);
    pthread_rwlock_unlock(&content->map);
    pthread_mutex_unlock(&content->writeback);
    drop_swap(swap);
    return rc;
}

void fs_set_invalidator(struct fs *fs, fs_invalidator *invalidate, void *context)
{
    fs->invalidate = invalidate;
    fs->invalidate_context = context;
}

bool atomic_is_discarding(struct content *content, uint64_t offset)
{
    const struct discard *discard;

    LIST_FOREACH (discard, &content->discards, link) {
        if (offset >= discard->offset && offset < discard->end)
            return true;
    }
    return false;
}

/*
 * The caller holds `change`, which is let go meanwhile: the kernel writes its dirty pages back
 * before it drops them, and those writes need the lock if only to be ignored.
 */
static int invalidate_above(struct content *content, uint64_t offset, uint64_t end)
{
    struct fs *fs = content->inode->fs;
    struct discard discard = {.offset = offset, .end = end};
    int rc;

    if (!fs->invalidate || offset >= end)
        return 0;
    LIST_INSERT_HEAD(&content->discards, &discard, link);
    pthread_rwlock_unlock(&content->change);
    rc = fs->invalidate(fs->invalidate_context, content->inode->ino, offset, end);
    pthread_rwlock_wrlock(&content->change);
    LIST_REMOVE(&discard, link);
    if (rc)
        atomic_lose(content);
    return rc;
}

static int discard_all(struct content *content)
{
    int rc = roll_back(content);

    return rc ? rc : invalidate_above(content, 0, PAGER_MAX_SIZE);
}

static int discard_range(struct content *content, uint64_t offset, uint64_t length)
{
    uint64_t last = offset + min_u64(length, UINT64_MAX - offset);
    uint64_t first = offset / FS_PAGE_SIZE;
    uint64_t end = length ? min_u64(divide_up(last, FS_PAGE_SIZE), page_count(content)) : first;
    int rc = override_pages(content, first, end, vmo_discard);

    return rc ? rc : invalidate_above(content, first * FS_PAGE_SIZE, end * FS_PAGE_SIZE);
}

/* Stores cannot be traced to an open, so a mapping is part of the transaction if it has any. */
static bool is_part(struct fs_file *file)
{
    struct content *content = file->content;
    struct vmo_stats stats = {0};
    bool changed = false;
    bool part;

    if (file->mapped && content_is_atomic(content)) {
        pthread_mutex_lock(&content->writeback);
        changed = vmo_collect_stores(content->vmo, 0, PAGER_MAX_SIZE, true) ||
                  vmo_query_stats(content->vmo, false, &stats) || stats.dirty_pages ||
                  content->swap;
        pthread_mutex_unlock(&content->writeback);
    }
    pthread_mutex_lock(&file->inode->lock);
    part = changed || (is_atomic_locked(file->inode) && file->wrote_in == content->transaction);
    pthread_mutex_unlock(&file->inode->lock);
    return part;
}

void atomic_leave(struct fs_file *file)
{
    struct content *content = file->content;

    if (!file->mapped && !file->wrote_in)
        return;
    pthread_rwlock_wrlock(&content->change);
    if (is_part(file) && discard_all(content))
        log_line(LOG_ERR, "inode %" PRIu64 ": cannot discard its transaction", file->inode->ino);
    if (file->mapped)
        content->mappers--;
    pthread_rwlock_unlock(&content->change);
}

int fs_discard(struct fs_file *file, uint64_t offset, uint64_t length)
{
    struct content *content = file->content;
    int rc;

    if (!fs_file_writable(file))
        return -EBADF;
    pthread_rwlock_wrlock(&content->change);
    if (!content_is_atomic(content))
        rc = -EINVAL;
    else if (offset == 0 && length == UINT64_MAX)
        rc = discard_all(content);
    else
        rc = discard_range(content, offset, length);
    pthread_rwlock_unlock(&content->change);
    return rc;
}

/* A range that reaches the end of the file covers its last page, whole or not. */
int fs_forget_writes(struct fs_file *file, uint64_t offset, uint64_t length)
{
    struct content *content = file->content;
    uint64_t end = offset + min_u64(length, UINT64_MAX - offset);
    int rc;

    if (!fs_file_writable(file))
        return -EBADF;
    pthread_rwlock_wrlock(&content->change);
    end = end >= vmo_stream_size(content->vmo) ? page_count(content) : end / FS_PAGE_SIZE;
    rc = override_pages(content, divide_up(offset, FS_PAGE_SIZE), end, vmo_forget_writes);
    pthread_rwlock_unlock(&content->change);
    return rc;
}
