/* An object's trapped mappings, and the address spaces that they lie in. */
#ifndef PAGER_CORE_MAPPINGS_H
#define PAGER_CORE_MAPPINGS_H

#include "pager/base/state.h"
#include "pager/core/uffd.h"
#include "pager/mapping.h"

/* Recognises sequential faults of one kind. */
struct streak {
    uint64_t first; /* of the pages that the last fault served */
    uint64_t next;
    uint64_t window;
};

/* Its range and `moored` change under both its address space's lock and its object's. */
struct mapping {
    RB_ENTRY(mapping) by_address;
    LIST_ENTRY(mapping) by_object;
    struct address_space *aspace;
    struct object *object;
    uint64_t address;
    uint64_t first;
    uint64_t end;
    bool writable;
    struct store_gate gate;  /* or zeros */
    struct intervals moored; /* by address_space_hold */
    struct streak reads;
    struct streak writes;

    /* For client_pins.c, under the object's lock. */
    uint64_t pinned; /* pages, in the whole process, when it was last asked */
    bool evicted;    /* a suspect lately was, last in this epoch: */
    unsigned evicted_epoch;
};

struct address_space {
    int uffd;
    int stop_event;
    pthread_t thread;
    pin_probe *pin_probe; /* or NULL */
    void *pin_context;
    struct io_probe io_probe; /* or zeros */
    atomic_bool stopping;
    _Atomic uint64_t mapping_count;
    _Atomic uint64_t read_faults;
    _Atomic uint64_t write_faults;
    _Atomic uint64_t refusals;

    pthread_mutex_t lock; /* held while a fault is served */
    RB_HEAD(mapping_tree, mapping) mappings;
    struct intervals poisoned;  /* by address in pages: an enum poison */
    _Atomic uint64_t heal_time; /* when to try the fresh ones, or 0 */

    /*
     * The thread's own: when to wake the stores that a gate has put off, or 0, and where they lie.
     */
    uint64_t retry_time;
    uint64_t retry_first;
    uint64_t retry_last;
};

static inline uint64_t mapping_address(const struct mapping *mapping, uint64_t index)
{
    return mapping->address + to_bytes(index - mapping->first);
}

static inline uint64_t mapping_index(const struct mapping *mapping, uint64_t address)
{
    return mapping->first + pages_down(address - mapping->address);
}

/* These need the object's lock. */

/* Write-protects the part of a range that lies in the mapping, if that is writable. */
void mapping_protect(const struct mapping *mapping, uint64_t first, uint64_t end);

/* Write-protects a range in every writable mapping of the object. */
void mappings_protect(struct object *object, uint64_t first, uint64_t end);

/* Whether any mapping, or any writable one, has moored the page (address_space_hold). */
bool mappings_moor(struct object *object, uint64_t index, bool writable);

#endif
