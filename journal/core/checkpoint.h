/* Moving the overlay to the index, which bounds memory and replay (J2, J6). */
#ifndef JOURNAL_CORE_CHECKPOINT_H
#define JOURNAL_CORE_CHECKPOINT_H

#include "journal/format/format.h"

/* Commits and checkpoints everything so far. It needs no room in the log. */
int checkpoint_now(struct journal *journal);

/* The same, and it stores a checkpoint even if nothing has happened since the last. */
int checkpoint_anew(struct journal *journal);

/*
 * Flushes the log, stores the overlay, and starts a new chain at the head, far past `sequence` and
 * every number used so far. For the open, which has replayed the log.
 */
int checkpoint_recovered(struct journal *journal, uint64_t sequence);

/* Has the next checkpoint sweep, if that could free a segment. Returns whether it could. */
bool checkpoint_hurry_sweep(struct journal *journal);

/* Copies every row from the index to the archive, durably. It may run the cleaner. */
int checkpoint_renew_archive(struct journal *journal);

/* Before an update: waits, or does the work, if too many changes are in memory. */
int checkpoint_throttle(struct journal *journal);

/* Wakes the checkpoint thread if one is due. */
void checkpoint_nudge(struct journal *journal);

/* That thread's job. */
void checkpoint_behind(void *context);

#endif
