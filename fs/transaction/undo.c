#include "fs/transaction/undo.h"

#include "fs/core/swap.h"
#include "fs/transaction/purge.h"
#include "pager/mapping.h"

#define QUERY_RANGES 64

typedef int vmo_range_call(struct vmo *vmo, uint64_t offset, uint64_t length);

static void list_dirty(struct content *content, struct ranges *changes)
{
    struct vmo_range found[QUERY_RANGES];
    size_t count = QUERY_RANGES;

    for (uint64_t offset = 0; count == QUERY_RANGES && offset < PAGER_MAX_SIZE;) {
        if (vmo_query_dirty(content->vmo, offset, PAGER_MAX_SIZE - offset, found, QUERY_RANGES,
                            &count, NULL)) {
            ranges_add(changes, offset, PAGER_MAX_SIZE);
            return;
        }
        for (size_t i = 0; i < count; i++) {
            offset = found[i].offset + found[i].length;
            ranges_add(changes, found[i].offset, offset);
        }
    }
}

static void list_swapped(struct inode *swap, struct ranges *changes)
{
    struct extent_map map;
    struct inode_row row;
    struct extent extent;

    content_read_extents(swap, &row, &map);
    for (uint64_t page = 0; page < row.extent_end; page = extent.end) {
        if (extent_next(&map, page, row.extent_end, &extent))
            extent = (struct extent){.end = row.extent_end, .kind = EXTENT_DATA};
        if (extent.kind == EXTENT_DATA)
            ranges_add(changes, page * FS_PAGE_SIZE, extent.end * FS_PAGE_SIZE);
    }
}

/* The caller holds `writeback`. Returns whether the size differs. */
static bool list_changes_locked(struct content *content, struct ranges *changes)
{
    uint64_t size = vmo_stream_size(content->vmo);
    struct inode_row row;

    inode_read(content->inode, &row);
    if (content->swap)
        list_swapped(content->swap, changes);
    list_dirty(content, changes);

    /* Clean pages go too from here on: they may have been supplied as zeros past the cut. */
    if (size != row.size || content->cut < size)
        ranges_add(changes,
                   align_down(min_u64(min_u64(size, row.size), content->cut), FS_PAGE_SIZE),
                   PAGER_MAX_SIZE);
    return size != row.size;
}

void undo_list_changes(struct transaction *transaction, struct ranges *changes)
{
    pthread_mutex_lock(&transaction->content->writeback);
    list_changes_locked(transaction->content, changes);
    pthread_mutex_unlock(&transaction->content->writeback);
}

/* The caller holds `map`, and drops the swap inode once it has let go. */
static struct inode *retire_locked(struct content *content)
{
    struct inode *swap = content->swap;

    content->swap = NULL;
    content->cut = NO_CUT;
    return swap;
}

void undo_retire(struct content *content)
{
    pthread_rwlock_wrlock(&content->map);

    struct inode *swap = retire_locked(content);

    pthread_rwlock_unlock(&content->map);
    swap_drop(swap);
}

static int drop_changes(struct content *content, const struct ranges *changes)
{
    struct inode_row row;
    struct range range;

    inode_read(content->inode, &row);
    /* Then one look for pins serves every range. */
    if (content->mappers)
        vmo_protect(content->vmo, 0, PAGER_MAX_SIZE);

    int rc = vmo_adopt_stream_size(content->vmo, row.size);

    for (size_t i = 0; rc == 0 && ranges_get(changes, i, &range); i++)
        rc = vmo_discard(content->vmo, range.start,
                         min_u64(range.end, PAGER_MAX_SIZE) - range.start);
    return rc;
}

int undo_all(struct transaction *transaction)
{
    struct content *content = transaction->content;
    struct ranges changes = {0};
    struct inode *swap = NULL;

    pthread_mutex_lock(&content->writeback);
    if (content->mappers && vmo_collect_stores(content->vmo, 0, PAGER_MAX_SIZE, true))
        ranges_add(&changes, 0, PAGER_MAX_SIZE);
    if (list_changes_locked(content, &changes)) {
        content->size_doubtful = true;
        transaction->size_untaken = true;
        transaction->resized = true;
    }
    ranges_move(&changes, &transaction->unlisted);
    pthread_rwlock_wrlock(&content->map);

    int rc = drop_changes(content, &changes);
    bool differed = !ranges_empty(&changes);

    if (rc == 0)
        swap = retire_locked(content);
    pthread_rwlock_unlock(&content->map);
    pthread_mutex_unlock(&content->writeback);
    swap_drop(swap);
    purge_owe(transaction, &changes);
    if (rc) {
        ranges_add(&transaction->unlisted, 0, PAGER_MAX_SIZE);
        state_spoil(transaction);
    }
    return rc ? rc : differed;
}

/* Forgets what is swapped of the pages, does `call` to them in the VMO, and adds them to `set`. */
static int override_pages(struct transaction *transaction, uint64_t first, uint64_t end,
                          vmo_range_call *call, struct ranges *set)
{
    struct content *content = transaction->content;

    end = min_u64(end, divide_up(vmo_stream_size(content->vmo), FS_PAGE_SIZE));
    if (first >= end)
        return 0;
    pthread_mutex_lock(&content->writeback);
    pthread_rwlock_wrlock(&content->map);

    int rc = swap_punch(content, first, end);

    if (rc == 0 && (rc = call(content->vmo, first * FS_PAGE_SIZE, (end - first) * FS_PAGE_SIZE)))
        state_spoil(transaction);
    pthread_rwlock_unlock(&content->map);
    pthread_mutex_unlock(&content->writeback);
    if (set)
        ranges_add(set, first * FS_PAGE_SIZE, end * FS_PAGE_SIZE);
    return rc;
}

/* A page that was swapped and then read as zeros is clean, so the pages are remembered. */
int transaction_punch(struct party *party, uint64_t first, uint64_t end)
{
    return override_pages(party->transaction, first, end, vmo_zero, &party->transaction->unlisted);
}

int undo_pages(struct transaction *transaction, uint64_t first, uint64_t end)
{
    struct ranges dropped = {0};
    int rc = override_pages(transaction, first, end, vmo_discard, &dropped);

    purge_owe(transaction, &dropped);
    return rc;
}

int undo_forget_pages(struct transaction *transaction, uint64_t first, uint64_t end)
{
    bool open = transaction->state != TRANSACTION_IDLE;

    return override_pages(transaction, first, end, vmo_forget_writes,
                          open ? &transaction->unlisted : NULL);
}
