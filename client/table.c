#include "client/table.h"

#include <stdatomic.h>
#include <string.h>

#define OPERATION_ROOM 5

static struct region regions[REGIONS_MAX];
static size_t count;

/*
 * Odd while the addresses are changing. An allocator calls munmap with its own locks held, so the
 * question "is this ours?" must be answered without waiting for the client lock.
 */
static atomic_uint sequence;

static void mark_change(void)
{
    atomic_fetch_add(&sequence, 1);
}

static size_t index_after(uintptr_t address)
{
    size_t low = 0;
    size_t high = __atomic_load_n(&count, __ATOMIC_ACQUIRE);

    while (low < high) {
        size_t middle = low + (high - low) / 2;
        if (__atomic_load_n(&regions[middle].end, __ATOMIC_ACQUIRE) > address)
            high = middle;
        else
            low = middle + 1;
    }
    return low;
}

bool table_overlaps(uintptr_t start, uintptr_t end)
{
    for (;;) {
        unsigned before = atomic_load(&sequence);
        size_t index = index_after(start);
        bool overlaps = index < __atomic_load_n(&count, __ATOMIC_ACQUIRE) &&
                        __atomic_load_n(&regions[index].start, __ATOMIC_ACQUIRE) < end;
        if (before % 2 == 0 && atomic_load(&sequence) == before)
            return overlaps;
    }
}

struct region *table_next(uintptr_t address)
{
    size_t index = index_after(address);
    return index < count ? &regions[index] : NULL;
}

struct region *table_find(uintptr_t address)
{
    struct region *region = table_next(address);
    return region && region->start <= address ? region : NULL;
}

bool table_has_room(void)
{
    return count + OPERATION_ROOM <= REGIONS_MAX;
}

static void open_slot(size_t index)
{
    memmove(&regions[index + 1], &regions[index], (count - index) * sizeof(regions[0]));
    count++;
}

static void close_slot(size_t index)
{
    count--;
    memmove(&regions[index], &regions[index + 1], (count - index) * sizeof(regions[0]));
}

void table_insert(const struct region *region)
{
    size_t index = index_after(region->start);

    mark_change();
    open_slot(index);
    regions[index] = *region;
    mark_change();
    table_join(region->start, region->end);
}

void table_remove(struct region *region)
{
    mark_change();
    close_slot((size_t)(region - regions));
    mark_change();
}

static void split_at(uintptr_t address)
{
    struct region *left = table_find(address);
    if (!left || left->start == address)
        return;

    mark_change();
    open_slot((size_t)(left - regions));
    left[1].offset += address - left->start;
    left[1].start = address;
    left->end = address;
    mark_change();
}

void table_split(uintptr_t start, uintptr_t end)
{
    split_at(start);
    split_at(end);
}

static bool continues(const struct region *left, const struct region *right)
{
    return left->end == right->start && left->offset + region_length(left) == right->offset &&
           left->kind == right->kind && left->protection == right->protection &&
           left->tether == right->tether && left->storable == right->storable &&
           left->not_forked == right->not_forked && left->open_flags == right->open_flags &&
           memcmp(&left->ticket, &right->ticket, sizeof(left->ticket)) == 0;
}

void table_join(uintptr_t start, uintptr_t end)
{
    size_t index = index_after(start);

    mark_change();
    index += index == 0;
    while (index < count && regions[index].start <= end) {
        if (continues(&regions[index - 1], &regions[index])) {
            regions[index - 1].end = regions[index].end;
            close_slot(index);
        } else {
            index++;
        }
    }
    mark_change();
}

bool table_uses_tether(uintptr_t tether)
{
    for (size_t i = 0; i < count; i++)
        if (regions[i].tether == tether)
            return true;
    return false;
}
