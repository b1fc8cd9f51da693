#include "util/ranges.h"

/* The index of the first range that ends at `offset` or later. */
static size_t first_reaching(const struct ranges *ranges, uint64_t offset)
{
    size_t low = 0;
    size_t high = ranges->list.count;

    while (low < high) {
        size_t middle = low + (high - low) / 2;

        if (ranges->list.items[middle].end < offset)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

void ranges_add(struct ranges *ranges, uint64_t start, uint64_t end)
{
    size_t count = ranges->list.count;
    size_t first = first_reaching(ranges, start);
    size_t next = first;

    if (start >= end || ranges->everything)
        return;
    for (; next < count && ranges->list.items[next].start <= end; next++) {
        start = min_u64(start, ranges->list.items[next].start);
        end = max_u64(end, ranges->list.items[next].end);
    }
    if (next == first && (count == RANGES_MAX || !ARRAY_ADD(&ranges->list))) {
        ranges_clear(ranges);
        ranges->everything = true;
        return;
    }

    struct range *items = ranges->list.items;

    memmove(items + first + 1, items + next, (count - next) * sizeof(*items));
    items[first] = (struct range){start, end};
    ranges->list.count = first + 1 + count - next;
}

void ranges_move(struct ranges *ranges, struct ranges *from)
{
    struct range range;

    for (size_t i = 0; ranges_get(from, i, &range); i++)
        ranges_add(ranges, range.start, range.end);
    ranges_clear(from);
}

bool ranges_overlap(const struct ranges *ranges, uint64_t start, uint64_t end)
{
    struct range range;

    return start < end && ranges_get(ranges, first_reaching(ranges, start + 1), &range) &&
           range.start < end;
}

bool ranges_get(const struct ranges *ranges, size_t index, struct range *range)
{
    if (ranges->everything) {
        *range = (struct range){0, UINT64_MAX};
        return index == 0;
    }
    if (index >= ranges->list.count)
        return false;
    *range = ranges->list.items[index];
    return true;
}

void ranges_clear(struct ranges *ranges)
{
    free(ranges->list.items);
    *ranges = (struct ranges){0};
}
