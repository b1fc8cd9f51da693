/* Writing dirty pages back: on a timer, under pressure, and for a sync. */
#ifndef FS_FLUSH_H
#define FS_FLUSH_H

#include "fs/inode.h"

/*
 * Puts an inode's dirty pages in the journal, so that they are durable no later than the next
 * transaction. Does nothing for an atomic file. The caller holds no lock.
 */
int flush_before_rename(struct inode *inode);

#endif
