/*
 * A set of byte ranges that never fails to grow: without memory, or past its limit, it becomes
 * everything. So it suits only what may safely be too large. A zeroed one is empty. No locking.
 */
#ifndef UTIL_RANGES_H
#define UTIL_RANGES_H

#include "util/array.h"

#define RANGES_MAX 65536

struct range {
    uint64_t start;
    uint64_t end;
};

struct ranges {
    ARRAY(struct range) list; /* ascending; none touches another */
    bool everything;
};

void ranges_add(struct ranges *ranges, uint64_t start, uint64_t end);

/* Adds all of `from`, and empties it. */
void ranges_move(struct ranges *ranges, struct ranges *from);

bool ranges_overlap(const struct ranges *ranges, uint64_t start, uint64_t end);

/* The range at `index`, in ascending order. False past the last. */
bool ranges_get(const struct ranges *ranges, size_t index, struct range *range);

void ranges_clear(struct ranges *ranges);

static inline bool ranges_empty(const struct ranges *ranges)
{
    return !ranges->everything && ranges->list.count == 0;
}

#endif
