/* Chunks: their handles before they are adopted, and their rows after. */
#ifndef JOURNAL_CORE_CHUNK_H
#define JOURNAL_CORE_CHUNK_H

#include "journal/format/format.h"

#include <sys/queue.h>

/*
 * The cleaner moves a chunk that has only a handle too, or slow writers could pin every segment.
 * It changes only `info.address`, with handles_lock and the update's lock; either reads it.
 */
struct journal_chunk {
    TAILQ_ENTRY(journal_chunk) link;
    struct journal_chunk_info info;
    uint8_t tiny[]; /* the data of a tiny one, which is in no segment and no list */
};

/* Reads a chunk's row. `update` may be NULL. */
int chunk_load(struct journal *journal, struct journal_update *update, uint64_t id,
               struct journal_chunk_info *chunk);

/* Reads a tiny chunk's page, unchecked. */
int chunk_load_tiny(struct journal *journal, uint64_t id, void *page);

/* Stores a chunk's row, or deletes it if no page has references. It counts no live blocks. */
int chunk_store(struct journal_update *update, const struct journal_chunk_info *chunk);

#endif
