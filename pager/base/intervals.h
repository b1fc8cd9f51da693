/*
 * A map from page numbers to small values, kept as maximal runs. Every number starts with the value
 * 0, and a zeroed struct is an empty map. The caller provides the locking.
 */
#ifndef PAGER_BASE_INTERVALS_H
#define PAGER_BASE_INTERVALS_H

#include <bsd/sys/tree.h>
#include <stddef.h>
#include <stdint.h>

struct interval;

struct intervals {
    RB_HEAD(interval_tree, interval) tree;
    size_t count;
};

/* The value at `index`. `end` receives where its run ends, which is UINT64_MAX for the last. */
unsigned intervals_get(struct intervals *map, uint64_t index, uint64_t *end);

/* Where the run that holds `index` starts. Its value must not be 0. */
uint64_t intervals_start(struct intervals *map, uint64_t index);

/*
 * Sets [first, end). Returns -ENOMEM and changes nothing, or 0. It cannot fail if it covers a whole
 * run, nor if it sets 0 and reaches either end of a run.
 */
int intervals_set(struct intervals *map, uint64_t first, uint64_t end, unsigned value);

void intervals_clear(struct intervals *map);

#endif
