/* The memory of the cache. The pager's lock guards all of it but the bytes in the buffers. */
#ifndef PAGER_BASE_ARENA_H
#define PAGER_BASE_ARENA_H

#include "pager/base/state.h"

int arena_init(struct arena *arena, uint64_t capacity);
void arena_destroy(struct arena *arena);

/* Returns a zeroed page struct. It cannot fail while at most `capacity` are out. */
struct page *arena_take(struct arena *arena, bool in_memfd);
void arena_give(struct arena *arena, struct page *page);

/* For a page that moves to a memfd, and back. A buffer must be claimed before it is written. */
void arena_drop_buffer(struct arena *arena, const struct page *page);
void arena_claim_buffer(struct arena *arena, const struct page *page);

/* Gives back the memory of a batch of free buffers. Returns false if there was none. */
bool arena_trim(struct arena *arena);

static inline char *arena_buffer(const struct arena *arena, const struct page *page)
{
    return arena->buffers + to_bytes((uint64_t)(page - arena->pages));
}

#endif
