/* Work on a range of rows that is too long for one update. Nothing here commits. */
#ifndef FS_HISTORY_STEPS_H
#define FS_HISTORY_STEPS_H

#include "fs/history/history.h"

/* With their chunks' rows, these fit what an update of the smallest volume always has in stock. */
#define STEP_ROWS 64
#define STEP_BYTES (16 * KIB)

/*
 * Deals with the row of that key, as a part of an update that may be run again. Returns the bytes
 * of values that it has stored, or an error.
 */
typedef int row_work(struct journal_update *update, void *context, const struct journal_key *key);

/*
 * Does the work for each row at or after `from` that shares its first `prefix` bytes, in small
 * updates with JOURNAL_REPLACE. The caller holds no lock.
 */
int history_in_steps(struct history *history, const struct journal_key *from, size_t prefix,
                     row_work *work, void *context);

#endif
