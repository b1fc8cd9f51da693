/*
 * Moving dirty pages from a VMO to the journal: query, WRITEBACK_BEGIN, copy, append, and then a
 * transaction that points the extents at the new chunks. The caller holds the content's `writeback`
 * lock throughout. Nothing here commits. After an error the pages stay AwaitingClean, and the next
 * writeback lists them again.
 */
#ifndef FS_WRITEBACK_H
#define FS_WRITEBACK_H

#include "fs/content.h"
#include "fs/txn.h"

/* A run of pages that is in the log, or a run of zeros, and that no extent names yet. */
struct piece {
    struct extent extent;
    struct journal_chunk *chunk;
};

struct writeback {
    struct content *content;
    bool to_swap; /* leaves zero intervals dirty, and marks the chunks as uncommitted */
    uint64_t offset; /* of the next byte to look at */
    uint64_t end;
    uint64_t size; /* the file's, as far as the pieces and older extents back it */
    struct piece *pieces;
    size_t count;
    size_t capacity;
};

/* Aims at a range, rounded out to pages and cut at the file's end. `sync` as vmo_collect_stores. */
int writeback_start(struct writeback *writeback, struct content *content, uint64_t offset,
                    uint64_t length, bool sync);

/* Gathers pieces until the range is done or there are `limit` of them. */
int writeback_gather(struct writeback *writeback, size_t limit);

/* Puts the pieces into an inode's extents. The caller holds `map` too. */
int writeback_apply(const struct writeback *writeback, const struct extent_map *map);

/* Lets go of the pieces, after their transaction has ended. */
void writeback_release(struct writeback *writeback);

/* WRITEBACK_END for a range that the journal now holds. */
void writeback_end(struct content *content, uint64_t offset, uint64_t end);

enum writeback_mode {
    WRITEBACK_CLEAN, /* each batch is cleaned as soon as the journal holds it */
    WRITEBACK_SYNC,  /* the caller commits, and then calls writeback_end */
};

/* Writes back all of a file that is not atomic, with its size and times, batch by batch. */
int writeback_file(struct content *content, enum writeback_mode mode);

/* Writes an atomic file's dirty pages to its swap inode, and cleans them. */
int writeback_swap(struct content *content);

#endif
