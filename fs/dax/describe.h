/* Which files are DAX, and why an inode is cached as it is. The caller need hold no lock. */
#ifndef FS_DAX_DESCRIBE_H
#define FS_DAX_DESCRIBE_H

#include "fs/dax/state.h"

/* Whether the file is DAX under the mount's policy. If it is not, `reason` says why. */
bool describe_is_dax(struct dax *dax, uint64_t ino, enum dax_reason *reason);

/* A clause, such as "the mount has dax=never". */
const char *describe_reason(enum dax_reason reason);

#endif
