/*
 * Giving back what no snapshot needs. It goes in small updates that add no rows, so it works on a
 * full volume, and a crash leaves rows from which the next call goes on. Nothing here commits. Only
 * one thread at a time may call it; others may use the live tip and the snapshots meanwhile.
 */
#ifndef FS_HISTORY_PRUNE_H
#define FS_HISTORY_PRUNE_H

#include "fs/history/history.h"

/*
 * Finishes with the deleted snapshots, and restores H4 for every line but `spared`, which may be
 * NO_LINE. It costs what those snapshots and tips had changed.
 */
int history_prune(struct history *history, uint32_t spared);

/* Makes a tip what its line's newest snapshot shows. Its HELD extents are not counted. */
int history_revert(struct history *history, uint32_t line);

/* The lowest line from `from` on whose tip has rows, or -ENOENT. */
int history_next_line(struct history *history, uint32_t from, uint32_t *line);

#endif
