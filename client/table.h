/*
 * The mappings that the client looks after, in order of address. The caller holds the client lock,
 * except where it says otherwise. A change to the table invalidates pointers into it.
 */
#ifndef CLIENT_TABLE_H
#define CLIENT_TABLE_H

#include "client/protocol.h"

#include <stddef.h>

#define REGIONS_MAX 32768

enum region_kind {
    REGION_FOREIGN, /* the kernel's mapping of a file that is not on pagerfs */
    REGION_PAGE_CACHE,
    REGION_PASSTHROUGH,
    REGION_DIRECT,
    REGION_LOST, /* was direct; now every access is SIGBUS */
};

struct region {
    uintptr_t start;
    uintptr_t end;
    uint64_t offset;
    enum region_kind kind;
    int protection;
    struct pagerfs_token daemon;
    struct pagerfs_ticket ticket;
    unsigned open_flags; /* PAGERFS_OPEN_ */

    /*
     * Of a direct region: one inaccessible page of the file itself, shared by all the pieces of a
     * mapping. It does what a mapping of the memfd cannot: it keeps the file open and the mount
     * busy, through fork too. A descriptor would not do, as closing it drops the process's locks.
     */
    uintptr_t tether;
    bool storable; /* the daemon knows that it may be stored to */
    bool not_forked;
};

static inline size_t region_length(const struct region *region)
{
    return region->end - region->start;
}

/* Needs no lock, makes no system call, and is safe in a signal handler. */
bool table_overlaps(uintptr_t start, uintptr_t end);

/* The first region that ends after `address`, or NULL. */
struct region *table_next(uintptr_t address);

/* The region that holds `address`, or NULL. */
struct region *table_find(uintptr_t address);

/*
 * True if there is room for any one operation: a new region, and a split at each end of two ranges.
 */
bool table_has_room(void);

/* Nothing overlaps it. It is joined to neighbours that it continues. */
void table_insert(const struct region *region);
void table_remove(struct region *region);

/* Makes each end of a range a boundary between regions, and undoes that where it can be undone. */
void table_split(uintptr_t start, uintptr_t end);
void table_join(uintptr_t start, uintptr_t end);

bool table_uses_tether(uintptr_t tether);

#define FOR_EACH_REGION(region, from, to)                                                          \
    for (struct region * (region) = table_next(from); (region) && (region)->start < (to);          \
         (region) = table_next((region)->end))

#endif
