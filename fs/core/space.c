#include "fs/core/space.h"

#include "fs/core/content.h"
#include "fs/core/state.h"
#include "fs/core/tiny.h"
#include "pager/mapping.h"
#include "util/fair_lock.h"
#include "util/macros.h"

#include <errno.h>

#define POOL_MIN_PAGES PAGER_BATCH_PAGES
#define PAGES_PER_PAGE_OF_ROWS 16 /* at the worst, when each is a chunk of its own */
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

/* ---- A snapshot's second reservation ---- */

static uint64_t lasting_pages(struct content *content)
{
    struct vmo_mapping_stats mappings = {};

    vmo_get_mapping_stats(content->vmo, &mappings);
    return mappings.reserved_pages;
}

int64_t space_reserve_copies(struct content *content)
{
    uint64_t wanted = lasting_pages(content);
    uint64_t more = wanted - min_u64(wanted, content->copies);
    int rc = journal_reserve(content->inode->fs->journal, JOURNAL_NEW, more);

    if (rc)
        return rc;
    content->copies += more;
    return (int64_t)more;
}

void space_release_copies(struct content *content, uint64_t pages)
{
    uint64_t had = content->copies;

    while (had && !atomic_compare_exchange_weak(&content->copies, &had, had - min_u64(had, pages)))
        continue;
    if (had)
        journal_release(content->inode->fs->journal, min_u64(had, pages));
}

void space_trim_copies(struct content *content)
{
    uint64_t had = content->copies;

    if (had)
        space_release_copies(content, had - min_u64(had, lasting_pages(content)));
}

void space_spend_copies(struct content *content, uint64_t first, uint64_t end)
{
    struct extent_map map;
    struct inode_row row;
    struct extent extent;

    if (!content->copies)
        return;
    content_read_extents(content->inode, &row, &map);
    for (uint64_t page = first; page < end && extent_next(&map, page, end, &extent) == 0;) {
        page += self_funding_pages(&map, &extent);
        if (page < extent.end) {
            space_release_copies(content, 1);
            page++;
        }
    }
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
