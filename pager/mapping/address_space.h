/* Address spaces and their mappings (address_space.c), and serving their faults (fault.c). */
#ifndef PAGER_MAPPING_ADDRESS_SPACE_H
#define PAGER_MAPPING_ADDRESS_SPACE_H

#include "pager/core/mappings.h"

/* All of these need the address space's lock. */

/* The mapping that has `address`, or NULL. */
struct mapping *mapping_at(struct address_space *aspace, uint64_t address);

void fault_serve(struct address_space *aspace, const struct uffd_fault *fault);

/* Lifts the poison from the pages that can be read: the fresh ones, or all. */
void fault_heal(struct address_space *aspace, bool all);

/* address_space_hold, for pages of one mapping. */
int fault_moor(struct mapping *mapping, uint64_t first, uint64_t end);

#endif
