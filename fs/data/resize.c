/* Truncation and fallocate. */
#include "fs/core/row_space.h"
#include "fs/core/state.h"
#include "fs/core/tiny.h"
#include "fs/core/update.h"
#include "fs/data/file.h"
#include "pager/mapping.h"
#include "util/macros.h"

#include <errno.h>
#include <fcntl.h>

static int touch(struct update *update, void *context)
{
    const struct inode *inode = context;
    struct inode_row *row;
    int rc = update_edit(update, inode->ino, &row);

    if (rc == 0)
        row->ctime = update->now;
    return rc;
}

/*
 * A new size or time is stored by a flush, which cannot refuse to save the inode's row. This can,
 * so it comes first in a change that reserves no page. If it fails, no time may move.
 */
static int unshare_row(struct inode *inode)
{
    struct journal_key key;
    bool shared;

    key_file(&key, inode->ino, ROW_INODE);

    int rc = scene_is_shared(&inode->scene, &key, &shared);

    return rc || !shared ? rc : update_run(inode->fs, JOURNAL_REPLACE, touch, inode);
}

/*
 * Raises the size to `size` if it is lower. The caller holds `change` exclusively, and no more. The
 * new part is absent, and the extents say that it is a hole. The stored size follows at a flush.
 */
static int resize_grow(struct content *content, uint64_t size)
{
    int rc;

    if (size <= vmo_stream_size(content->vmo))
        return 0;
    rc = vmo_untrapped_prepare(content->vmo, size);
    if (rc)
        return rc;
    pthread_mutex_lock(&content->writeback);
    rc = vmo_adopt_stream_size(content->vmo, size);
    pthread_mutex_unlock(&content->writeback);
    return rc ? rc : vmo_untrapped_reload(content->vmo);
}

/*
 * Writes no page: the cut, and later the extent's tail, hide the rest. So it needs space only for
 * the rows that a snapshot saves.
 */
static int shrink(struct fs_file *file, uint64_t size)
{
    struct content *content = file->content;
    int rc = space_reserve_drop(content, size / FS_PAGE_SIZE, EXTENT_PAGES_MAX);

    if (rc)
        return rc;
    pthread_mutex_lock(&content->writeback);
    pthread_rwlock_wrlock(&content->map);
    rc = vmo_adopt_stream_size(content->vmo, size);
    if (rc == 0)
        content->cut = min_u64(content->cut, size);
    if (rc == 0 && content->swap && (rc = orphan_truncate(content->swap, size)) != 0)
        transaction_spoil(&file->party);
    pthread_rwlock_unlock(&content->map);
    if (rc == 0 && !content->transactional)
        rc = content_apply_cut(content);
    if (!content->transactional)
        space_release_splits(content);
    pthread_mutex_unlock(&content->writeback);
    return rc;
}

/* Programs do it before they map a file, and it must not make them a party to anything. */
static bool keeps_size(struct fs_file *file, uint64_t size)
{
    struct caller caller;

    if (!file->content->transactional || size != vmo_stream_size(file->vmo))
        return false;
    transaction_lock(&file->party, &caller);

    bool same = size == vmo_stream_size(file->vmo);

    file_end_change(file, same);
    return same;
}

static int change_size(struct fs_file *file, uint64_t size, enum change_kind kind)
{
    int rc = size > FS_SIZE_MAX ? -EFBIG : file_check_writable(file);

    if (rc == 0)
        rc = protect_check(file->content, PROTECT_REWRITE);
    if (rc == 0)
        rc = unshare_row(file->inode);
    if (rc || keeps_size(file, size) || (rc = file_enter(file, kind, PROTECT_REWRITE)) != 0)
        return rc;
    rc = size > vmo_stream_size(file->vmo) ? resize_grow(file->content, size) : shrink(file, size);
    file_end_change(file, true);
    return rc;
}

int fs_truncate(struct fs_file *file, uint64_t size)
{
    return change_size(file, size, CHANGE_EXCLUSIVE);
}

int fs_truncate_by_name(struct fs *fs, uint64_t ino, pid_t process, uint64_t size)
{
    struct fs_file *file;
    int rc = fs_file_open(fs, ino, O_WRONLY, process, &file);

    if (rc)
        return rc;
    rc = change_size(file, size, CHANGE_BY_NAME);
    fs_file_close(file);
    return rc;
}

/* ---- Changing the kind of a range, step by step ---- */

enum conversion {
    PUNCH_ALL,
    PUNCH_HELD, /* for a transaction, whose old data must stay until the commit */
    HOLD_HOLES,
};

struct convert {
    struct inode *inode;
    enum conversion conversion;
    uint64_t page;
    uint64_t end;
    uint64_t stop; /* how far the last step reached */
};

static int convert_step(struct update *update, void *context)
{
    struct convert *convert = context;
    struct extent_map map;
    int rc = update_edit_extents(update, convert->inode, &map);

    if (rc == 0)
        rc = extent_step(&map, convert->page, convert->end, &convert->stop);
    if (rc)
        return rc;
    if (convert->conversion == PUNCH_ALL)
        return extent_punch(&map, convert->page, convert->stop);
    if (convert->conversion == PUNCH_HELD)
        return extent_convert(&map, convert->page, convert->stop, EXTENT_HELD, EXTENT_HOLE);
    return extent_convert(&map, convert->page, convert->stop, EXTENT_HOLE, EXTENT_HELD);
}

static int try_converting(struct content *content, enum conversion conversion, uint64_t first,
                          uint64_t end)
{
    struct convert convert = {content->inode, conversion, first, end, first};
    enum journal_claim claim = conversion == HOLD_HOLES ? JOURNAL_NEW : JOURNAL_SPLIT;
    int rc = content_lock_writeback(content);

    for (; rc == 0 && convert.page < end; convert.page = convert.stop) {
        pthread_rwlock_wrlock(&content->map);
        rc = update_try(content->inode->fs, claim, convert_step, &convert);
        if (rc == 0 && conversion == PUNCH_ALL)
            rc = content_drop_pages(content, convert.page, convert.stop);
        pthread_rwlock_unlock(&content->map);
    }
    pthread_mutex_unlock(&content->writeback);
    return rc;
}

static int convert_pages(struct content *content, enum conversion conversion, uint64_t first,
                         uint64_t end)
{
    int rc = try_converting(content, conversion, first, end);

    if (rc != -ENOSPC)
        return rc;
    space_gather(content->inode->fs);
    return try_converting(content, conversion, first, end);
}

/* Zeroes part of one page by writing it, unless it is zero already, as a hole is. */
static int zero_bytes(struct fs_file *file, uint64_t offset, uint64_t end)
{
    static const uint8_t zeros[FS_PAGE_SIZE];
    uint8_t bytes[FS_PAGE_SIZE];
    ssize_t length = offset < end ? vmo_stream_read(file->vmo, bytes, offset, end - offset) : 0;

    if (length <= 0 || memcmp(bytes, zeros, (size_t)length) == 0)
        return length < 0 ? (int)length : 0;
    file->content->zeroing = true;
    length = file_store(file, zeros, (size_t)length, offset);
    file->content->zeroing = false;
    return length < 0 ? (int)length : 0;
}

static int punch_pages(struct fs_file *file, uint64_t first, uint64_t end)
{
    struct content *content = file->content;
    int reloaded;
    int rc;

    if (content->transactional) {
        rc = space_reserve_split(content, first, end);
        if (rc == 0)
            rc = space_reserve_drop(content, first, end);
        if (rc == 0)
            rc = transaction_punch(&file->party, first, end);
        return rc ? rc : convert_pages(content, PUNCH_HELD, first, end);
    }

    /* A punch that fails has still dropped the pages of its earlier steps. */
    rc = convert_pages(content, PUNCH_ALL, first, end);
    reloaded = vmo_untrapped_reload(content->vmo);
    return rc ? rc : reloaded;
}

/* Whole pages go first: what they free pays for the partial ones. */
static int punch(struct fs_file *file, uint64_t offset, uint64_t end)
{
    uint64_t head_end = min_u64(align_up(offset, FS_PAGE_SIZE), end);
    uint64_t tail_start = max_u64(align_down(end, FS_PAGE_SIZE), head_end);
    int rc = 0;

    if (head_end < tail_start)
        rc = punch_pages(file, head_end / FS_PAGE_SIZE, tail_start / FS_PAGE_SIZE);
    if (rc == 0)
        rc = zero_bytes(file, offset, head_end);
    return rc ? rc : zero_bytes(file, tail_start, end);
}

static int enlarge_tiny(struct content *content)
{
    int rc = content_lock_writeback(content);

    if (rc == 0)
        rc = tiny_enlarge(content);
    pthread_mutex_unlock(&content->writeback);
    return rc;
}

/* The holes come first: no page of a file that holds some is made tiny afterwards. */
static int hold(struct content *content, uint64_t offset, uint64_t end)
{
    int rc =
        convert_pages(content, HOLD_HOLES, offset / FS_PAGE_SIZE, divide_up(end, FS_PAGE_SIZE));

    if (rc || offset >= FS_PAGE_SIZE)
        return rc;
    rc = enlarge_tiny(content);
    if (rc == -ENOSPC) {
        space_gather(content->inode->fs);
        rc = enlarge_tiny(content);
    }
    return rc;
}

static bool supported(int mode)
{
    int operation = mode & ~FALLOC_FL_KEEP_SIZE;

    return operation == 0 || operation == FALLOC_FL_ZERO_RANGE ||
           mode == (FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE);
}

int fs_fallocate(struct fs_file *file, int mode, uint64_t offset, uint64_t length)
{
    uint64_t end = offset + length;
    int rc;

    if (!supported(mode))
        return -EOPNOTSUPP;
    if (length == 0)
        return -EINVAL;
    if (offset > FS_SIZE_MAX || length > FS_SIZE_MAX - offset)
        return -EFBIG;
    rc = file_begin_change(file, mode & ~FALLOC_FL_KEEP_SIZE ? PROTECT_REWRITE : FS_SIZE_MAX);
    if (rc)
        return rc;
    rc = unshare_row(file->inode);
    if (rc) {
        file_end_change(file, false);
        return rc;
    }
    if (mode & (FALLOC_FL_PUNCH_HOLE | FALLOC_FL_ZERO_RANGE))
        rc = punch(file, offset, end);
    if (rc == 0 && !(mode & FALLOC_FL_PUNCH_HOLE))
        rc = hold(file->content, offset, end);
    if (rc == 0 && !(mode & FALLOC_FL_KEEP_SIZE))
        rc = resize_grow(file->content, end);
    file_end_change(file, true);
    return rc;
}
