/*
 * A snapshot's *worth* is the capacity that deleting it, and no other, would give back: the pages
 * that only it refers to, and its rows. What several snapshots share is in the worth of none.
 *
 * It costs what the delete would, changes nothing, and takes at most 8 MiB of memory. Thread-safe,
 * and the caller holds no lock. While the volume changes, the figure may be that of no one moment.
 */
#ifndef FS_SNAPSHOT_WORTH_H
#define FS_SNAPSHOT_WORTH_H

#include "fs/history/history.h"

#define WORTH_DROPS_MAX 262144

/* Beyond `drops_max` shared extents it reads the rows more than once. That is at least 2048. */
int snapshot_worth(struct history *history, const struct snapshot *snapshot, size_t drops_max,
                   uint64_t *bytes);

#endif
