#include "fs/core/space.h"

#include "fs/core/content.h"
#include "fs/core/state.h"
#include "fs/core/tiny.h"
#include "util/fair_lock.h"
#include "util/macros.h"

#include <errno.h>

#define POOL_MIN_PAGES PAGER_BATCH_PAGES
#define PAGES_PER_PAGE_OF_ROWS 16 /* at the worst, when each is a chunk of its own */
#define SAVED_ROWS_PER_PAGE 32    /* extents that a snapshot saves */
#define INODE_COST 512            /* bytes of rows, roughly, for df's count of free inodes */

/* Other writers may take the standing pool as fast as a flush returns it. */
#define REPLACE_TRIES 1000

void pool_init(struct pool *pool)
{
    pthread_mutex_init(&pool->lock, NULL);
    fair_rwlock_init(&pool->sharing);
}

static uint64_t pool_used(struct fs *fs)
{
    struct pager_stats stats;

    pager_get_stats(fs->pager, &stats);
    return stats.pool_used;
}

/* A page's rows are priced only when it is flushed, so the pool keeps room for them too. */
static uint64_t with_rows(uint64_t pages)
{
    return pages + divide_up(pages, PAGES_PER_PAGE_OF_ROWS);
}

static uint64_t without_rows(uint64_t pages)
{
    return pages * PAGES_PER_PAGE_OF_ROWS / (PAGES_PER_PAGE_OF_ROWS + 1);
}

/* Pages already in the pool keep their reservation until they are cleaned. */
static void close_pool_locked(struct fs *fs)
{
    struct pool *pool = &fs->pool;
    uint64_t used;

    if (pool->open)
        pager_set_dirty_limit(fs->pager, 0);
    pool->open = false;
    used = min_u64(pool->pool, with_rows(pool_used(fs)));
    journal_release(fs->journal, pool->pool - used);
    pool->pool = used;
}

/* Asking for the room costs a call to the host, which a large pool that is mostly unused spares. */
static uint64_t wanted_pool_locked(struct fs *fs)
{
    struct pool *pool = &fs->pool;
    struct journal_space room;

    if (pool->open && pool->pool / 4 >= POOL_MIN_PAGES && pool_used(fs) < pool->pool / 4)
        return pool->pool;
    journal_get_space(fs->journal, &room);
    return min_u64(with_rows(fs->options.cache_size / FS_PAGE_SIZE),
                   (room.available + pool->pool) / 4);
}

static void fit_pool_locked(struct fs *fs)
{
    struct pool *pool = &fs->pool;
    uint64_t wanted = wanted_pool_locked(fs);
    uint64_t more = wanted > pool->pool ? wanted - pool->pool : 0;

    /* One page more than is needed proves that the pool is still backed, in the index too. */
    if (pool->suspensions || wanted < POOL_MIN_PAGES || volume_writable(fs) ||
        journal_reserve(fs->journal, JOURNAL_NEW, more + 1)) {
        close_pool_locked(fs);
        return;
    }
    journal_release(fs->journal, 1);
    pool->pool += more;
    pool->open = true;
    pager_set_dirty_limit(fs->pager, without_rows(pool->pool));
}

void pool_balance(struct fs *fs)
{
    if (fs->options.no_pool)
        return;
    pthread_mutex_lock(&fs->pool.lock);
    fit_pool_locked(fs);
    pthread_mutex_unlock(&fs->pool.lock);
}

static void close_pool(struct fs *fs)
{
    pthread_mutex_lock(&fs->pool.lock);
    close_pool_locked(fs);
    pthread_mutex_unlock(&fs->pool.lock);
}

void space_gather(struct fs *fs)
{
    flush_all(fs); /* a failure shows as the lack of space that it leaves */
    orphan_wait(fs);
    close_pool(fs);
}

void pool_suspend(struct fs *fs)
{
    pthread_mutex_lock(&fs->pool.lock);
    fs->pool.suspensions++;
    close_pool_locked(fs);
    pthread_mutex_unlock(&fs->pool.lock);
    space_gather(fs);
}

void pool_resume(struct fs *fs)
{
    pthread_mutex_lock(&fs->pool.lock);
    fs->pool.suspensions--;
    pthread_mutex_unlock(&fs->pool.lock);
    pool_balance(fs);
}

/* How many pages from the start of an extent give back a page each when they are overwritten. */
static uint64_t self_funding_pages(const struct extent_map *map, const struct extent *extent)
{
    uint64_t count = 0;
    uint32_t exclusive;

    if (extent->kind == EXTENT_HELD)
        return extent_pages(extent);
    if (extent->kind != EXTENT_DATA || extent_is_shared(map, extent->start) ||
        journal_chunk_exclusive(extent_journal(map), extent->chunk, &exclusive))
        return 0;
    while (count < extent_pages(extent) && (exclusive >> (extent->chunk_page + count) & 1))
        count++;
    return count;
}

/* A copy of a shared page gives nothing back, so the last quarter is kept for overwrites. */
static bool standing_pool_can_lend(struct journal *journal)
{
    struct journal_space room;

    journal_get_space(journal, &room);
    return room.replaceable > room.standing / 4;
}

/*
 * How many pages from `first` may use the standing pool. A transaction's may not: it keeps both
 * versions until its program commits, and could hold the pool for ever.
 */
static uint64_t replaceable_pages(struct content *content, uint64_t first, uint64_t count)
{
    struct extent_map map;
    struct inode_row row;
    struct extent extent;
    uint64_t page = first;

    if (content->transactional)
        return 0;
    if (content->zeroing && standing_pool_can_lend(content->inode->fs->journal))
        return count;
    pthread_rwlock_rdlock(&content->map);
    content_read_extents(content->inode, &row, &map);
    /* It mostly goes back to its row, and at the worst takes one page for each file. */
    if (first == 0 && tiny_is_first_page(content) && standing_pool_can_lend(extent_journal(&map)))
        page++;
    while (page < first + count && extent_next(&map, page, first + count, &extent) == 0) {
        page += self_funding_pages(&map, &extent);
        if (page < extent.end)
            break;
    }
    pthread_rwlock_unlock(&content->map);
    return page - first;
}

static int64_t reserve_some(struct fs *fs, enum journal_claim claim, uint64_t count)
{
    int rc = -ENOSPC;

    while (count && (rc = journal_reserve(fs->journal, claim, count)) == -ENOSPC)
        count /= 2;
    return rc ? rc : (int64_t)count;
}

static int64_t reserve_when_short(struct content *content, uint64_t first, uint64_t count)
{
    struct fs *fs = content->inode->fs;

    close_pool(fs);
    for (int tries = 0;; tries++) {
        pthread_rwlock_rdlock(&fs->pool.sharing);

        uint64_t replaceable = replaceable_pages(content, first, count);
        int64_t reserved = replaceable ? reserve_some(fs, JOURNAL_REPLACE, replaceable)
                                       : reserve_some(fs, JOURNAL_NEW, count);

        pthread_rwlock_unlock(&fs->pool.sharing);
        if (reserved != -ENOSPC || tries >= (replaceable ? REPLACE_TRIES : 1))
            return reserved;
        flush_list(content); /* a write lists it only at its end, and may hold the space itself */
        space_gather(fs);
    }
}

/*
 * A granted page has no room kept for its rows. So as the room shrinks to what those may need,
 * flush: a volume filled past its capacity would not give back the first files deleted.
 */
static void price_unflushed_rows(struct content *content)
{
    struct fs *fs = content->inode->fs;
    struct journal_space room;
    struct pager_stats stats;

    journal_get_space(fs->journal, &room);
    pager_get_stats(fs->pager, &stats);

    /* A snapshot saves about twice as much again. */
    uint64_t factor = history_sees(&fs->history, FS_ROOT_INO) ? 3 : 1;

    if (room.available >= factor * stats.dirty_pages / PAGES_PER_PAGE_OF_ROWS)
        return;
    /* A transaction's rows are priced, and those that it will save reserved, as it is swapped. */
    if (content->transactional && history_sees(&fs->history, content->inode->ino))
        flush_press(content);
    flush_all(fs);
}

int64_t space_reserve_dirty(struct content *content, uint64_t first, uint64_t count)
{
    struct fs *fs = content->inode->fs;
    int rc = volume_writable(fs);

    if (rc == 0)
        rc = journal_reserve(fs->journal, JOURNAL_NEW, count);
    if (rc == -ENOSPC)
        return reserve_when_short(content, first, count);
    if (rc)
        return rc;
    price_unflushed_rows(content);
    return (int64_t)count;
}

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

bool space_is_overdrawn(struct fs *fs)
{
    struct journal_space room;

    journal_get_space(fs->journal, &room);
    return room.live + room.held + room.reserved > room.capacity + room.standing;
}

int fs_statfs(struct fs *fs, struct statvfs *space)
{
    struct journal_space room;
    uint64_t available;

    orphan_wait(fs);
    pthread_mutex_lock(&fs->pool.lock);
    journal_get_space(fs->journal, &room);
    available = room.available + fs->pool.pool - min_u64(fs->pool.pool, pool_used(fs));
    pthread_mutex_unlock(&fs->pool.lock);
    *space = (struct statvfs){
        .f_bsize = FS_PAGE_SIZE,
        .f_frsize = FS_PAGE_SIZE,
        .f_blocks = room.capacity,
        .f_bfree = available,
        .f_bavail = available,
        .f_files = (available + room.metadata) * (FS_PAGE_SIZE / INODE_COST),
        .f_ffree = available * (FS_PAGE_SIZE / INODE_COST),
        .f_favail = available * (FS_PAGE_SIZE / INODE_COST),
        .f_namemax = FS_NAME_MAX,
    };
    return 0;
}
