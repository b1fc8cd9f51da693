/* Arrays that grow at the end. A zeroed one is empty; free its `items` when done. No locking. */
#ifndef UTIL_ARRAY_H
#define UTIL_ARRAY_H

#include "util/macros.h"

#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#define ARRAY(type)                                                                                \
    struct {                                                                                       \
        type *items; /* NOLINT(bugprone-macro-parentheses) */                                      \
        size_t count;                                                                              \
        size_t capacity;                                                                           \
    }

/* Appends a zeroed item, and gives its address or NULL. The other items may move. */
#define ARRAY_ADD(array)                                                                           \
    ((array)->items = array_widen((array)->items, (array)->count, &(array)->capacity,              \
                                  sizeof(typeof(*(array)->items))),                                \
     (array)->count < (array)->capacity ? &(array)->items[(array)->count++] : NULL)

/* Zeroes the item at `count`, making room if need be. Without memory, nothing changes. */
static inline void *array_widen(void *items, size_t count, size_t *capacity, size_t size)
{
    if (count == *capacity) {
        size_t wanted = count ? 2 * count : 16;
        void *wider = reallocarray(items, wanted, size);

        if (!wider)
            return items;
        items = wider;
        *capacity = wanted;
    }
    memset((char *)items + count * size, 0, size);
    return items;
}

/* Finds an item by its first member, a uint64_t by which the array is sorted. NULL if absent. */
#define ARRAY_FIND(array, number)                                                                  \
    array_find((array)->items, (array)->count, sizeof(*(array)->items), number)

static inline int array_compare(const void *a, const void *b)
{
    uint64_t left = *(const uint64_t *)a;
    uint64_t right = *(const uint64_t *)b;

    return (left > right) - (left < right);
}

static inline uint64_t array_number(const char *items, size_t index, size_t size)
{
    return *(const uint64_t *)(items + index * size);
}

/*
 * Numbers are mostly spread evenly, so it starts at a guess and widens. A plain binary search of a
 * large array misses the processor's cache at almost every step.
 */
static inline void *array_find(void *items, size_t count, size_t size, uint64_t number)
{
    if (count == 0)
        return NULL;

    uint64_t first = array_number(items, 0, size);
    uint64_t last = array_number(items, count - 1, size);

    if (number < first || number > last)
        return NULL;

    double share = (double)(number - first) / ((double)(last - first) + 1);
    size_t low = min_u64((uint64_t)(share * (double)count), count - 1);
    size_t high = low;

    for (size_t step = 1; array_number(items, low, size) > number; step *= 2)
        low -= min_u64(step, low);
    for (size_t step = 1; array_number(items, high, size) < number; step *= 2)
        high += min_u64(step, count - 1 - high);
    return bsearch(&number, (char *)items + low * size, high - low + 1, size, array_compare);
}

#endif
