#include "fs/history/extent.h"

#include "util/macros.h"

#include <errno.h>

#define STEP_EXTENTS 256

struct extent extent_slice(const struct extent *whole, uint64_t start, uint64_t end)
{
    struct extent part = *whole;

    part.start = start;
    part.end = end;
    if (part.kind == EXTENT_DATA)
        part.chunk_page += (unsigned)(start - whole->start);
    if (end != whole->end)
        part.tail = 0;
    return part;
}

/* The whole extent that holds `page`. Past the last one it is a hole up to EXTENT_PAGES_MAX. */
static int extent_find(const struct extent_map *map, uint64_t page, struct extent *extent)
{
    uint8_t value[EXTENT_ROW_SIZE];
    struct journal_row row = {.value = value, .capacity = sizeof(value)};
    int rc;

    if (page >= map->row->extent_end) {
        *extent = (struct extent){.start = map->row->extent_end, .end = EXTENT_PAGES_MAX};
        return 0;
    }
    key_numbered(&row.key, map->ino, ROW_EXTENT, page + 1);
    rc = scene_seek(map->scene, map->update, KEY_TYPE_PREFIX, &row);
    if (rc == 0)
        rc = extent_decode(&row, extent);
    if (rc)
        return rc == -ENOENT ? -EBADMSG : rc;
    if (extent->start > page || extent->end <= page || extent->end > map->row->extent_end)
        return -EBADMSG;
    return 0;
}

int extent_next(const struct extent_map *map, uint64_t page, uint64_t end, struct extent *extent)
{
    struct extent whole;
    int rc = extent_find(map, page, &whole);

    if (rc == 0)
        *extent = extent_slice(&whole, page, min_u64(whole.end, end));
    return rc;
}

int extent_step(const struct extent_map *map, uint64_t start, uint64_t end, uint64_t *stop)
{
    /* A short range cannot hold too many. */
    if (min_u64(end, map->row->extent_end) <= start + STEP_EXTENTS)
        start = end;
    for (int count = 0; count < STEP_EXTENTS && start < end; count++) {
        struct extent extent;
        int rc = extent_next(map, start, end, &extent);

        if (rc)
            return rc;
        start = extent.end;
    }
    *stop = start;
    return 0;
}

int extent_count(const struct extent_map *map, uint64_t start, uint64_t end, uint64_t *count)
{
    struct extent extent;
    int rc = 0;

    end = min_u64(end, map->row->extent_end);
    for (*count = 0; start < end && (rc = extent_next(map, start, end, &extent)) == 0; ++*count)
        start = extent.end;
    return rc;
}

static bool is_shared(const struct extent_map *map, const struct extent *whole)
{
    struct journal_key key;
    bool shared;

    key_numbered(&key, map->ino, ROW_EXTENT, whole->end);
    return scene_is_shared(map->scene, &key, &shared) || shared;
}

int extent_count_shared(const struct extent_map *map, uint64_t start, uint64_t end, uint64_t *count)
{
    struct extent whole;
    int rc = 0;

    end = min_u64(end, map->row->extent_end);
    for (*count = 0; start < end && (rc = extent_find(map, start, &whole)) == 0; start = whole.end)
        *count += is_shared(map, &whole);
    return rc;
}

bool extent_is_shared(const struct extent_map *map, uint64_t page)
{
    struct extent whole;

    return extent_find(map, page, &whole) || is_shared(map, &whole);
}

static int put_row(const struct extent_map *map, const struct extent *extent)
{
    uint8_t value[EXTENT_ROW_SIZE];
    struct journal_key key;

    key_numbered(&key, map->ino, ROW_EXTENT, extent->end);
    extent_encode(extent, value);
    return scene_put(map->scene, map->update, &key, value, sizeof(value));
}

static int delete_row(const struct extent_map *map, const struct extent *extent)
{
    struct journal_key key;

    key_numbered(&key, map->ino, ROW_EXTENT, extent->end);
    return scene_delete(map->scene, map->update, &key);
}

/* H3 */
static int hold(const struct extent_map *map, int64_t pages)
{
    bool live = map->scene->line == map->scene->history->lineage.live_line;

    return live ? journal_hold(map->update, pages) : 0;
}

static int give_back(const struct extent_map *map, const struct extent *extent)
{
    uint64_t pages = extent_pages(extent);

    if (extent->kind == EXTENT_HOLE)
        return 0;
    if (pages > map->row->pages)
        return -EBADMSG;
    map->row->pages -= pages;
    if (extent->kind == EXTENT_HELD)
        return hold(map, -(int64_t)pages);
    return journal_reference(map->update, extent->chunk, extent->chunk_page, (unsigned)pages, -1);
}

/* Whether `new` can simply overwrite the row of `old`. Other kinds may join their neighbours. */
static bool takes_row(const struct extent *new, const struct extent *old)
{
    return new->kind == EXTENT_DATA && new->end == old->end;
}

/*
 * Takes the pages of `new` out of `old`, and keeps what lies on either side. The pages go last,
 * since a snapshot takes its references as the row changes.
 */
static int carve(const struct extent_map *map, const struct extent *old, const struct extent *new)
{
    uint64_t start = max_u64(old->start, new->start);
    uint64_t end = min_u64(old->end, new->end);
    struct extent before = extent_slice(old, old->start, start);
    struct extent taken = extent_slice(old, start, end);
    struct extent after = extent_slice(old, end, old->end);
    int rc;

    if (end < old->end)
        rc = put_row(map, &after);
    else
        rc = takes_row(new, old) ? put_row(map, new) : delete_row(map, old);
    if (rc == 0 && old->start < start)
        rc = put_row(map, &before);
    return rc ? rc : give_back(map, &taken);
}

/* Leaves a gap in the rows for `new`, which the caller fills unless it is `stored` already. */
static int clear(const struct extent_map *map, const struct extent *new, bool *stored)
{
    struct extent old;

    for (uint64_t page = new->start; page < min_u64(new->end, map->row->extent_end);
         page = old.end) {
        int rc = extent_find(map, page, &old);

        if (rc == 0 && page > new->start && old.start != page)
            rc = -EBADMSG;
        if (rc || (rc = carve(map, &old, new)) != 0)
            return rc;
        *stored = takes_row(new, &old);
    }
    return 0;
}

/* Widens `extent` over the one that holds `page`, if that is of its kind. */
static int absorb(const struct extent_map *map, struct extent *extent, uint64_t page)
{
    struct extent neighbour;
    int rc;

    if (page >= map->row->extent_end)
        return 0;
    rc = extent_find(map, page, &neighbour);
    if (rc || neighbour.kind != extent->kind)
        return rc;
    extent->start = min_u64(extent->start, neighbour.start);
    extent->end = max_u64(extent->end, neighbour.end);
    return delete_row(map, &neighbour);
}

/* Stores the row for a range that has none. */
static int fill(const struct extent_map *map, struct extent extent)
{
    struct extent gap = {.start = map->row->extent_end, .end = extent.start};
    int rc = 0;

    if (extent.kind != EXTENT_DATA && extent.start > 0)
        rc = absorb(map, &extent, extent.start - 1);
    if (rc == 0 && extent.kind != EXTENT_DATA)
        rc = absorb(map, &extent, extent.end);
    if (rc)
        return rc;
    if (extent.kind == EXTENT_HOLE && extent.end >= map->row->extent_end) {
        map->row->extent_end = min_u64(map->row->extent_end, extent.start);
        return 0;
    }
    if (gap.start < gap.end)
        rc = put_row(map, &gap);
    map->row->extent_end = max_u64(map->row->extent_end, extent.end);
    return rc ? rc : put_row(map, &extent);
}

int extent_replace(const struct extent_map *map, const struct extent *extent)
{
    bool stored = false;
    int rc = clear(map, extent, &stored);

    if (rc == 0 && extent->kind == EXTENT_HELD)
        rc = hold(map, (int64_t)extent_pages(extent));
    if (rc == 0 && extent->kind != EXTENT_HOLE)
        map->row->pages += extent_pages(extent);
    return rc || stored ? rc : fill(map, *extent);
}

int extent_share(const struct extent_map *map, const struct extent *extent)
{
    int rc = journal_reference(map->update, extent->chunk, extent->chunk_page,
                               (unsigned)extent_pages(extent), 1);

    return rc ? rc : extent_replace(map, extent);
}

int extent_punch(const struct extent_map *map, uint64_t start, uint64_t end)
{
    struct extent hole = {.start = start, .end = end, .kind = EXTENT_HOLE};

    return start < min_u64(end, map->row->extent_end) ? extent_replace(map, &hole) : 0;
}

int extent_convert(const struct extent_map *map, uint64_t start, uint64_t end,
                   enum extent_kind from, enum extent_kind to)
{
    while (start < end) {
        struct extent old;
        int rc = extent_next(map, start, end, &old);

        if (rc == 0 && old.kind == from)
            rc = extent_replace(map, &(struct extent){.start = start, .end = old.end, .kind = to});
        if (rc)
            return rc;
        start = old.end;
    }
    return 0;
}

int extent_cut_tail(const struct extent_map *map, uint64_t size)
{
    unsigned tail = (unsigned)(size % FS_PAGE_SIZE);
    struct extent last;
    int rc;

    if (tail == 0)
        return 0;
    rc = extent_find(map, size / FS_PAGE_SIZE, &last);
    if (rc || last.kind != EXTENT_DATA || (last.tail && last.tail <= tail))
        return rc;
    last.tail = tail;
    return put_row(map, &last);
}
