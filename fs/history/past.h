/*
 * Past rows one at a time. Keys here are as stored, with their line. The caller is in an update or
 * holds the history's lock.
 */
#ifndef FS_HISTORY_PAST_H
#define FS_HISTORY_PAST_H

#include "fs/history/history.h"

/*
 * Finds the first past row of the key `of` at or after `serial`, or gives -ENOENT. `row` may be
 * NULL; otherwise it gets the value and the PAST key.
 */
int past_find(struct history *history, struct journal_update *update, const struct journal_key *of,
              uint64_t serial, struct past *past, struct journal_row *row);

/* As past_find, for the answer alone. `serial` is that of a snapshot. */
int past_exists(struct history *history, struct journal_update *update,
                const struct journal_key *of, uint64_t serial);

/*
 * These three keep the CHANGED row in step, and leave references alone. The first is for a key that
 * past_exists has found to have none.
 */
int past_insert(struct history *history, struct journal_update *update, const struct past *past,
                const void *value, size_t length);
int past_put(struct history *history, struct journal_update *update, const struct past *past,
             const void *value, size_t length);
int past_delete(struct history *history, struct journal_update *update, const struct past *past);

/* Deletes a past row that only says that the row did not exist, if nothing later has it either. */
int past_drop_if_idle(struct history *history, struct journal_update *update,
                      const struct past *past);

/* Adds `delta` to the references of the row `of` with this value, if that is a DATA extent. */
int row_reference(struct journal_update *update, const struct journal_key *of,
                  const struct journal_row *value, int delta);

#endif
