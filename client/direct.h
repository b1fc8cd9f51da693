/* Making and ending direct regions. The caller holds the client lock. */
#ifndef CLIENT_DIRECT_H
#define CLIENT_DIRECT_H

#include "client/table.h"

/*
 * Maps the file of `region` with its length, offset and protection, and adds it to the table. Its
 * start is a hint, or what `placement` (flags of mmap) makes of it, and is updated. If it has no
 * tether, one is made from `fd`. The table has room.
 */
int direct_map(struct region *region, int placement, int fd);

/*
 * The kernel refuses every mmap of a descriptor, with ENODEV, if its file has become passthrough
 * since it was opened. The memfd then holds the whole file, so a private mapping of that will do.
 */
int direct_map_private(const struct region *file, uintptr_t *address, size_t length, int protection,
                       int flags, uint64_t offset);

/* Lets a region that was attached for reading be stored to. Its ticket is writable. */
int direct_allow_stores(struct region *region);

/*
 * Takes a range, whose pages are no longer mapped as they were, out of the table and away from the
 * daemons. Tethers that are left unused go too, except `kept`. The table has room.
 */
void direct_forget(uintptr_t start, uintptr_t end, uintptr_t kept);

/* Call it, without the lock, before the first use of any state. It makes fork safe. */
void direct_follow_forks(void);

#endif
