/* Emptying the last segments of a log that is in use, so that it can be cut short. */
#ifndef JOURNAL_CORE_VACATE_H
#define JOURNAL_CORE_VACATE_H

#include "journal/format/format.h"

/*
 * Moves everything out of the segments from `end` on, and takes them out of the table. On return
 * nothing that an open could read, or fall back to, needs them. After an error they are in use as
 * before. -EBUSY if something stays there, which `error` names.
 *
 * The capacity must already be that of `end` segments (J7). It runs the cleaner, so the caller
 * holds no lock. For one thread at a time.
 */
int vacate_segments(struct journal *journal, uint64_t end, struct error *error);

#endif
