/* Address spaces and their mappings (space.c), and serving their faults (fault.c). */
#ifndef PAGER_SPACE_H
#define PAGER_SPACE_H

#include "pager/internal.h"
#include "pager/mapping.h"
#include "pager/uffd.h"

/* Recognises sequential faults of one kind. */
struct streak {
    uint64_t first; /* of the pages that the last fault served */
    uint64_t next;
    uint64_t window;
};

/* Its range and `held` change under both its space's lock and its object's. */
struct mapping {
    RB_ENTRY(mapping) by_address;
    LIST_ENTRY(mapping) by_object;
    struct address_space *space;
    struct object *object;
    uint64_t address;
    uint64_t first;
    uint64_t end;
    bool writable;
    struct store_gate gate; /* or zeros */
    struct intervals held;  /* by address_space_hold */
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
    atomic_bool stopping;
    _Atomic uint64_t mapping_count;
    _Atomic uint64_t read_faults;
    _Atomic uint64_t write_faults;
    _Atomic uint64_t refusals;

    pthread_mutex_t lock; /* held while a fault is served */
    RB_HEAD(mapping_tree, mapping) mappings;
    struct intervals poisoned;  /* by address in pages: an enum poison */
    _Atomic uint64_t heal_time; /* when to try the fresh ones, or 0 */

    /* The thread's own: when to wake the stores that a gate has put off, or 0, and where they lie.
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

/* These two need the object's lock. */

/* Write-protects a range in every writable mapping of the object. */
void mappings_protect(struct object *object, uint64_t first, uint64_t end);

/* Whether any mapping, or any writable one, holds the page by address_space_hold. */
bool mappings_hold(struct object *object, uint64_t index, bool writable);

/* The rest need the space's lock. */

/* The mapping that has `address`, or NULL. */
struct mapping *mapping_at(struct address_space *space, uint64_t address);

void fault_serve(struct address_space *space, const struct uffd_fault *fault);

/* Lifts the poison from the pages that can be read: the fresh ones, or all. */
void fault_heal(struct address_space *space, bool all);

/* address_space_hold, for pages of one mapping. */
int fault_hold(struct mapping *mapping, uint64_t first, uint64_t end);

#endif
