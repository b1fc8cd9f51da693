#include "pager/base/intervals.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>

struct interval {
    RB_ENTRY(interval) link;
    uint64_t first;
    uint64_t end;
    unsigned value;
};

static int compare(const struct interval *a, const struct interval *b)
{
    return (a->end > b->end) - (a->end < b->end);
}

RB_GENERATE_INTERNAL(interval_tree, interval, link, compare, __attribute__((unused)) static)

/* The interval that holds `index`, or else the next one. */
static struct interval *find(struct intervals *map, uint64_t index)
{
    struct interval key = {.end = index + 1};
    return RB_NFIND(interval_tree, &map->tree, &key);
}

static void insert(struct intervals *map, struct interval *node, struct interval contents)
{
    *node = contents;
    const struct interval *twin = RB_INSERT(interval_tree, &map->tree, node);
    assert(!twin);
    (void)twin;
    map->count++;
}

static void extract(struct intervals *map, struct interval *node)
{
    RB_REMOVE(interval_tree, &map->tree, node);
    map->count--;
}

unsigned intervals_get(struct intervals *map, uint64_t index, uint64_t *end)
{
    const struct interval *node = find(map, index);
    if (node && node->first <= index) {
        *end = node->end;
        return node->value;
    }
    *end = node ? node->first : UINT64_MAX;
    return 0;
}

uint64_t intervals_start(struct intervals *map, uint64_t index)
{
    return find(map, index)->first;
}

/* Sets a range that lies strictly inside `outer`. */
static int split(struct intervals *map, struct interval *outer, struct interval inner)
{
    struct interval *head = malloc(sizeof(*head));
    struct interval *middle = inner.value ? malloc(sizeof(*middle)) : NULL;
    if (!head || (inner.value && !middle)) {
        free(head);
        free(middle);
        return -ENOMEM;
    }
    insert(map, head,
           (struct interval){.first = outer->first, .end = inner.first, .value = outer->value});
    outer->first = inner.end;
    if (middle)
        insert(map, middle, inner);
    return 0;
}

/* Empties a range that splits no interval in two. */
static void erase(struct intervals *map, uint64_t first, uint64_t end)
{
    struct interval *node;
    while ((node = find(map, first)) && node->first < end) {
        if (node->first < first) {
            node->end = first;
        } else if (node->end > end) {
            node->first = end;
        } else {
            extract(map, node);
            free(node);
        }
    }
}

/* Takes out an interval that the range covers, so that it can be used again. */
static struct interval *recycle(struct intervals *map, uint64_t first, uint64_t end)
{
    struct interval *node = find(map, first);
    if (node && node->first < first)
        node = RB_NEXT(interval_tree, &map->tree, node);
    if (!node || node->end > end)
        return NULL;
    extract(map, node);
    return node;
}

/* Widens `range` over the intervals with its value that touch it. */
static void absorb_neighbours(struct intervals *map, struct interval *range)
{
    const struct interval *before = range->first ? find(map, range->first - 1) : NULL;
    if (before && before->first < range->first && before->value == range->value)
        range->first = before->first;
    const struct interval *after = range->end < UINT64_MAX ? find(map, range->end) : NULL;
    if (after && after->first <= range->end && after->value == range->value)
        range->end = after->end;
}

int intervals_set(struct intervals *map, uint64_t first, uint64_t end, unsigned value)
{
    if (first >= end)
        return 0;
    struct interval range = {.first = first, .end = end, .value = value};
    if (value)
        absorb_neighbours(map, &range);

    struct interval *node = find(map, range.first);
    if (node && node->first < range.first && node->end > range.end)
        return split(map, node, range);
    if (!value) {
        erase(map, first, end);
        return 0;
    }
    node = recycle(map, range.first, range.end);
    if (!node)
        node = malloc(sizeof(*node));
    if (!node)
        return -ENOMEM;
    erase(map, range.first, range.end);
    insert(map, node, range);
    return 0;
}

void intervals_clear(struct intervals *map)
{
    erase(map, 0, UINT64_MAX);
}
