/*
 * Finds where a receiver already has a page that is about to be sent, so that it can share it.
 *
 * Nothing leads from a chunk to the extents that name it, so this guesses, and checks each guess.
 * It tries the place that the chunk was written for, and the places in a table of fixed size: those
 * to which this stream has written shared pages, and those of the base that have changed since. A
 * page that it misses is sent again, which costs space and nothing else. For one thread.
 */
#ifndef FS_TRANSFER_SOURCES_H
#define FS_TRANSFER_SOURCES_H

#include "fs/history/scene.h"
#include "fs/transfer/record.h"
#include "journal/stored.h"

/* Start it as zeros but for the scenes. */
struct sources {
    const struct scene *base; /* or NULL */
    const struct scene *scene;

    struct guess *table; /* made when it is first needed */
    bool has_changes;    /* it has the base's places */
    unsigned evictions;
};

void sources_free(struct sources *sources);

/* Says that this DATA extent of `ino` has been sent as bytes. */
int sources_note(struct sources *sources, uint64_t ino, const struct extent *extent,
                 const struct journal_chunk_info *chunk);

/*
 * Looks for the first pages of `wanted`, a DATA extent of `ino`; all that comes before it counts as
 * sent. Returns how many follow each other at `source`, which may be 0, or an error.
 */
int sources_find(struct sources *sources, uint64_t ino, const struct extent *wanted,
                 const struct journal_chunk_info *chunk, struct source *source);

/* How many pages from the start of the DATA extent `wanted` can be made by sharing `had`. */
unsigned pages_in_common(const struct extent *had, const struct extent *wanted);

#endif
