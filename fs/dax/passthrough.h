/* Letting the kernel map a VMO's memfd for any program. The caller holds the inode's lock. */
#ifndef FS_DAX_PASSTHROUGH_H
#define FS_DAX_PASSTHROUGH_H

#include "fs/dax/state.h"

/* REASON_PASSTHROUGH if nothing that is known beforehand rules it out; or else what does. */
enum dax_reason passthrough_outlook(struct dax *dax, uint64_t ino);

/*
 * Readies an inode that is on its VMO for one more passthrough open, whose mappings may store if
 * `storable`. The first loads the file. A failure changes nothing that an open could see: -EFBIG if
 * it does not fit the cache, -ENOSPC if it cannot be reserved, -EMFILE if there are too many.
 */
int passthrough_admit(struct dax *dax, struct dax_inode *inode, bool storable);

#endif
