/*
 * The kernel fails an open that is not passthrough if the inode has one that is. It checks that in
 * the opener's thread, some time after the reply, and tells nobody when. So the first passthrough
 * reply is held until the opens before it are seen to be past that point.
 */
#ifndef FS_DAX_SETTLE_H
#define FS_DAX_SETTLE_H

#include "fs/dax/state.h"

/* The caller holds the inode's lock. It waits for two seconds at most. */
void settle_opens(struct dax_inode *inode);

#endif
