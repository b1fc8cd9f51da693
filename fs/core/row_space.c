#include "fs/core/row_space.h"

#include "fs/core/content.h"
#include "fs/core/state.h"

#include <errno.h>

#define SAVED_ROWS_PER_PAGE 32 /* extents that a snapshot saves */

/* Whether a hole that starts or ends at `page` may leave a part of an extent on the other side. */
static bool cuts_data(struct content *content, uint64_t page)
{
    struct extent_map map;
    struct inode_row row;
    struct extent before;
    bool cuts;

    if (page == 0 || page >= EXTENT_PAGES_MAX)
        return false;
    pthread_rwlock_rdlock(&content->map);
    content_read_extents(content->inode, &row, &map);
    cuts = content->swap || extent_next(&map, page - 1, page + 1, &before) != 0 ||
           (before.kind == EXTENT_DATA && before.end > page);
    pthread_rwlock_unlock(&content->map);
    return cuts;
}

/* A full volume must still free space so. But it lends little, for a transaction may never end. */
static int reserve_for_rows(struct fs *fs, uint64_t pages)
{
    struct journal_space room;
    int rc = journal_reserve(fs->journal, JOURNAL_NEW, pages);

    if (rc != -ENOSPC)
        return rc;
    journal_get_space(fs->journal, &room);

    uint64_t used = room.live + room.held + room.reserved + room.metadata + pages;

    if (used <= room.capacity || used > room.capacity + room.standing / 4)
        return -ENOSPC; /* in the first case, it is the host that is full */
    return journal_reserve(fs->journal, JOURNAL_REPLACE, pages);
}

int space_reserve_split(struct content *content, uint64_t first, uint64_t end)
{
    struct fs *fs = content->inode->fs;

    if (!cuts_data(content, first) && !cuts_data(content, end))
        return 0;

    int rc = reserve_for_rows(fs, 1);

    if (rc == -ENOSPC) {
        space_gather(fs);
        rc = reserve_for_rows(fs, 1);
    }
    content->splits += rc == 0;
    return rc;
}

/* The one page more is for the inode's row, and the edges. */
static uint64_t pages_to_save(uint64_t extents)
{
    return extents ? extents / SAVED_ROWS_PER_PAGE + 1 : 0;
}

static int reserve_saved_rows(struct content *content, uint64_t first, uint64_t end)
{
    struct extent_map map;
    struct inode_row row;
    uint64_t count;

    pthread_rwlock_rdlock(&content->map);
    content_read_extents(content->inode, &row, &map);

    int rc = extent_count_shared(&map, first, end, &count);

    pthread_rwlock_unlock(&content->map);
    if (rc == 0 && (rc = reserve_for_rows(content->inode->fs, pages_to_save(count))) == 0)
        content->splits += pages_to_save(count);
    return rc;
}

/* A snapshot that comes before the extents have gone will share those that none does now. */
static void expect_drops(struct content *content)
{
    atomic_compare_exchange_strong(&content->drops, &(enum drops){DROPS_NONE}, DROPS_UNCOVERED);
}

static int try_reserving_drop(struct content *content, uint64_t first, uint64_t end)
{
    struct fs *fs = content->inode->fs;
    int rc = 0;

    pthread_rwlock_rdlock(&fs->pool.sharing);
    if (history_sees(&fs->history, content->inode->ino))
        rc = reserve_saved_rows(content, first, end);
    if (rc == 0)
        expect_drops(content);
    pthread_rwlock_unlock(&fs->pool.sharing);
    return rc;
}

int space_reserve_drop(struct content *content, uint64_t first, uint64_t end)
{
    int rc = try_reserving_drop(content, first, end);

    if (rc != -ENOSPC)
        return rc;
    space_gather(content->inode->fs);
    return try_reserving_drop(content, first, end);
}

/* Each end of the run may be a new row. No page can need more, however often it is swapped. */
void space_reserve_swapped(struct content *content, uint64_t first, uint64_t end)
{
    struct fs *fs = content->inode->fs;
    struct extent_map map;
    struct inode_row row;
    struct inode_row swap;
    uint64_t shared;

    if (!history_sees(&fs->history, content->inode->ino)) {
        content->drops = DROPS_UNCOVERED; /* even if one that then failed had covered the rest */
        return;
    }
    expect_drops(content);
    inode_read(content->swap, &swap);
    content_read_extents(content->inode, &row, &map);
    if (extent_count_shared(&map, first, end, &shared))
        shared = end - first;

    uint64_t rows = min_u64(content->swap_saves + shared + 2, 3 * swap.pages);
    uint64_t had = pages_to_save(content->swap_saves);
    uint64_t more = pages_to_save(rows) - min_u64(had, pages_to_save(rows));

    if (more && reserve_for_rows(fs, more))
        return;
    content->splits += more;
    content->swap_saves = max_u64(content->swap_saves, rows);
}

static int count_extents(struct inode *inode, uint64_t *count)
{
    struct extent_map map;
    struct inode_row row;

    content_read_extents(inode, &row, &map);
    return extent_count(&map, 0, EXTENT_PAGES_MAX, count);
}

/* It is not known which extents will go, so it reserves for all. They may be gone meanwhile. */
int space_cover_drops(struct content *content)
{
    struct inode *inode = content->inode;
    uint64_t count = 0;
    uint64_t swapped = 0;

    pthread_rwlock_rdlock(&content->map);

    int rc = count_extents(inode, &count);

    if (rc == 0 && content->swap)
        rc = count_extents(content->swap, &swapped);
    pthread_rwlock_unlock(&content->map);

    uint64_t pages = pages_to_save(count + swapped);

    if (rc || (rc = reserve_for_rows(inode->fs, pages)) != 0)
        return rc;
    pthread_mutex_lock(&inode->lock);

    bool wanted = content->drops == DROPS_UNCOVERED;

    if (wanted) {
        content->splits += pages;
        content->drops = DROPS_COVERED;
    }
    pthread_mutex_unlock(&inode->lock);
    if (!wanted)
        journal_release(inode->fs->journal, pages);
    return 0;
}

void space_release_splits(struct content *content)
{
    if (content->drops != DROPS_NONE) {
        pthread_mutex_lock(&content->inode->lock);
        content->drops = DROPS_NONE;
        pthread_mutex_unlock(&content->inode->lock);
    }

    uint64_t pages = atomic_exchange(&content->splits, 0);

    if (pages)
        journal_release(content->inode->fs->journal, pages);
}
