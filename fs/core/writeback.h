/*
 * Moving dirty pages from a VMO to the journal: query, WRITEBACK_BEGIN, copy, append, and then an
 * update that points the extents at the new chunks. The caller holds the content's `writeback`
 * lock throughout. Nothing here commits. After an error the pages stay AwaitingClean, and the next
 * writeback lists them again.
 */
#ifndef FS_CORE_WRITEBACK_H
#define FS_CORE_WRITEBACK_H

#include "fs/core/content.h"
#include "fs/core/update.h"
#include "util/array.h"

/* A compressed chunk is read whole, so it is kept short. */
#define COMPRESSED_CHUNK_PAGES 16

/* A run of pages that is in the log, or a run of zeros, and that no extent names yet. */
struct piece {
    struct extent extent;
    struct journal_chunk *chunk; /* NULL for zeros */
};

struct writeback {
    struct content *content;
    bool to_swap;    /* leaves zero intervals dirty, and marks the chunks as uncommitted */
    uint64_t offset; /* of the next byte to look at */
    uint64_t end;
    uint64_t size; /* the file's, as far as the pieces and older extents back it */
    ARRAY(struct piece) pieces;
};

/* Aims at a range, rounded out to pages and cut at the file's end. `sync` as vmo_collect_stores. */
int writeback_start(struct writeback *writeback, struct content *content, uint64_t offset,
                    uint64_t length, bool sync);

/* Gathers pieces until the range is done or there are `limit` of them. */
int writeback_gather(struct writeback *writeback, size_t limit);

/* Whether there are pieces, or a size or times that the inode's row lacks. */
bool writeback_has_news(const struct writeback *writeback);

/* Puts the pieces into an inode's extents. The caller holds `map` too. */
int writeback_apply(const struct writeback *writeback, const struct extent_map *map);

/* Lets go of the pieces, after their update has ended. */
void writeback_release(struct writeback *writeback);

/* WRITEBACK_END for a page-aligned range that the journal now holds. */
void writeback_end(struct content *content, uint64_t offset, uint64_t end);

/* Writes back a file that is not atomic, and cleans each batch as soon as the journal holds it. */
int writeback_file(struct content *content);

/* The same, but cleans nothing: the caller commits, and then ends the range up to `end`. */
int writeback_file_for_sync(struct content *content, uint64_t *end);

/* Writes a transaction's dirty pages to its swap inode, and cleans them. */
int writeback_swap(struct content *content);

/*
 * Takes `writeback`, and tries to bring the extents up to date with the VMO. Returns whether they
 * are: not after an error, nor in a transaction. The lock is held either way.
 */
bool writeback_lock_settled(struct content *content);

#endif
