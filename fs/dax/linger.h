/*
 * Ending an inode's mode. The kernel reports the close of a passthrough file while its mappings
 * live on, and says nothing when they end. So such an inode lingers, and a thread probes its memfd,
 * less often as time passes.
 */
#ifndef FS_DAX_LINGER_H
#define FS_DAX_LINGER_H

#include "fs/dax/state.h"

int linger_start(struct dax *dax);

/* Stops the thread, and ends every inode that still lingers. `stopped` is set. */
void linger_finish(struct dax *dax);

/* Ends the mode now, or when it can be, if nothing else holds the inode. Takes the inode's lock. */
void linger_or_end(struct dax *dax, struct dax_inode *inode);

#endif
