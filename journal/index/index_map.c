/*
 * Bounding how much of LMDB's map counts as the process's memory. The host's cache keeps the rest.
 */
#include "journal/index/index_private.h"

#include "journal/index/guard.h"
#include "util/macros.h"

#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

#define REGION_SIZE (64 * KIB)  /* what the kernel maps around a fault */
#define RESIDENT_MAX (24 * MIB) /* as counted; branch pages and large folios can double it */

struct sample {
    MDB_cursor *cursor;
    MDB_val key;
};

static int take_sample(void *context)
{
    struct sample *sample = context;
    MDB_val value;

    return mdb_cursor_get(sample->cursor, &sample->key, &value, MDB_FIRST);
}

/* The start of the mapping that holds `inside`, if it has about `size` bytes. */
static void *find_mapping(char *inside, uint64_t size)
{
    FILE *maps = fopen("/proc/self/maps", "re");
    uintptr_t address = (uintptr_t)inside;
    size_t capacity = 0;
    char *line = NULL;
    void *found = NULL;

    while (maps && !found && getline(&line, &capacity, maps) > 0) {
        char *rest;
        uintptr_t start = strtoull(line, &rest, 16);
        uintptr_t end = strtoull(rest + 1, NULL, 16);

        if (start <= address && address < end &&
            end - start == align_up(size, (uint64_t)getpagesize()))
            found = inside - (address - start);
    }
    free(line);
    if (maps)
        fclose(maps);
    return found;
}

/* LMDB does not say where its map is, but the keys that it returns lie in it. */
void index_locate_map(struct index *index)
{
    struct sample sample = {.cursor = index->readers[0].cursor};

    index->map = NULL;
    if (index->map_size > RESIDENT_MAX && index->readers[0].usable &&
        guard_run(take_sample, &sample) == 0)
        index->map = find_mapping(sample.key.mv_data, index->map_size);
}

void index_touch(struct index *index, const void *address)
{
    atomic_bool *touched = &index->touched[(uintptr_t)address / REGION_SIZE % REGION_SLOTS];

    if (!index->map || atomic_load_explicit(touched, memory_order_relaxed) ||
        atomic_exchange(touched, true) || ++index->regions != RESIDENT_MAX / REGION_SIZE)
        return;
    madvise(index->map, index->map_size, MADV_DONTNEED);
    for (size_t i = 0; i < REGION_SLOTS; i++)
        atomic_store_explicit(&index->touched[i], false, memory_order_relaxed);
    index->regions = 0;
}
