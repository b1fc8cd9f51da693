/*
 * The map from a file's pages to chunks.
 *
 * A change keeps the inode's `pages` and `extent_end`, the chunks' reference counts and the held
 * pages in step with the rows. A walk outside an update must keep changes away (the content's
 * `map` or `writeback` lock, or a volume that nobody writes), or it may mistake one for damage.
 */
#ifndef FS_HISTORY_EXTENT_H
#define FS_HISTORY_EXTENT_H

#include "fs/history/scene.h"

#define EXTENT_PAGES_MAX (PAGER_MAX_SIZE / FS_PAGE_SIZE) /* past the last page of any file */

struct extent_map {
    const struct scene *scene;
    struct journal_update *update; /* NULL for reading what is applied */
    uint64_t ino;
    struct inode_row *row;
};

static inline struct journal *extent_journal(const struct extent_map *map)
{
    return map->scene->history->journal;
}

static inline uint64_t extent_pages(const struct extent *extent)
{
    return extent->end - extent->start;
}

/* The pages [start, end) of an extent that has them. */
struct extent extent_slice(const struct extent *whole, uint64_t start, uint64_t end);

/* The extent that holds `page`, cut to [page, end). Past the last one it is a hole. */
int extent_next(const struct extent_map *map, uint64_t page, uint64_t end, struct extent *extent);

/* How far into [start, end) one update of moderate size can reach. */
int extent_step(const struct extent_map *map, uint64_t start, uint64_t end, uint64_t *stop);

/* How many rows have a part of [start, end). */
int extent_count(const struct extent_map *map, uint64_t start, uint64_t end, uint64_t *count);

/* How many of those a snapshot would save. */
int extent_count_shared(const struct extent_map *map, uint64_t start, uint64_t end,
                        uint64_t *count);

/* Whether a snapshot sees the extent that holds `page`, and has yet to take its references. */
bool extent_is_shared(const struct extent_map *map, uint64_t page);

/* Puts `extent` in place of what its pages had. A DATA one brings its own references. */
int extent_replace(const struct extent_map *map, const struct extent *extent);

/* The same for a DATA extent that shares the pages of another. */
int extent_share(const struct extent_map *map, const struct extent *extent);

int extent_punch(const struct extent_map *map, uint64_t start, uint64_t end);

/* Turns the pages of kind `from` in [start, end) into kind `to`, which is not DATA. */
int extent_convert(const struct extent_map *map, uint64_t start, uint64_t end,
                   enum extent_kind from, enum extent_kind to);

/* Makes the page that holds byte `size` read as zeros from there. No DATA may follow that page. */
int extent_cut_tail(const struct extent_map *map, uint64_t size);

#endif
