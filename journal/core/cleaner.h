/*
 * Keeping segments free. A thread works ahead of need; a writer that finds no room does the same
 * work itself. The caller holds none of the journal's locks, and has no update open.
 */
#ifndef JOURNAL_CORE_CLEANER_H
#define JOURNAL_CORE_CLEANER_H

#include "journal/format/format.h"

/* Returns once an append could take a segment. By J7, only damage or I/O errors stop it. */
int cleaner_make_room(struct journal *journal);

/* Returns once `wanted` segments are free, or with -ENOSPC when it gains no more. */
int cleaner_free(struct journal *journal, uint64_t wanted);

/* Before a record is cut: frees what it can if records have eaten into the cleaner's segments. */
void cleaner_help(struct journal *journal);

/* Wakes the cleaner's thread if free segments are few. `context` is the journal, here and below. */
void cleaner_nudge(void *context);

/* That thread's job. */
void cleaner_behind(void *context);

/*
 * Moves the live pages of a pinned segment to the cold stream, with clean_lock held. What cannot
 * be read stays where it is. The segment is free after the next commit, or checkpoint. NO_ROOM if
 * some pages stay only because no segment beyond `floor` was free to take them.
 */
int evacuate_segment(struct journal *journal, uint64_t segment, uint64_t floor);

#endif
