/*
 * Where an index lives that is not in its volume's directory. Many may share one directory, so each
 * is named after its volume: UUID.index, beside the empty UUID.lock.
 *
 * A byte copy of a volume has the same UUID. So an open holds the lock, and one that finds it held
 * goes on to UUID-2.index, and so on. A file may therefore have been another copy's last time,
 * which is no worse than an index from another time.
 */
#ifndef JOURNAL_DISK_INDEX_HOME_H
#define JOURNAL_DISK_INDEX_HOME_H

#include "util/error.h"

#include <stdint.h>

/*
 * Gives the index's absolute path, to be freed, and a descriptor that holds the lock. It makes
 * `directory` if that is missing. A reader makes nothing, shares the lock, and may get -1 for it.
 */
int index_home_take(const char *directory, const uint8_t *uuid, bool read_only, char **path,
                    int *lock, struct error *error);

/* Removes the first index of that UUID, unless an open has it. */
void index_home_discard(const char *directory, const uint8_t *uuid);

#endif
