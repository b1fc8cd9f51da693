/*
 * Opens that the shim has announced. The kernel tells the daemon which thread opens a file, but not
 * whether the call went through the shim; and one that did not will not be mapped
 * through it either.
 */
#ifndef FS_DAX_ANNOUNCE_H
#define FS_DAX_ANNOUNCE_H

#include "fs/dax/state.h"

/* Whether a thread had announced its open. An announcement serves once. */
bool announce_take(struct dax *dax, pid_t thread);

#endif
