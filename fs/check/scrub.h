/*
 * Verifies a filesystem that is in use: the superblocks, the index, and each page of each file and
 * snapshot, as they are on the disk. It works in short steps, and keeps no state but what the
 * caller holds. Thread-safe. It takes no lock of the filesystem's but the history's, and changes
 * nothing.
 */
#ifndef FS_CHECK_SCRUB_H
#define FS_CHECK_SCRUB_H

#include "client/protocol.h"
#include "fs/history/history.h"

/* Takes the next step; see PAGERFS_IOC_SCRUB. Damage is no error. `step` need not be trusted. */
int scrub_step(struct history *history, struct pagerfs_ioc_scrub *step);

#endif
