/*
 * Finds and mends damage in the journal itself: its superblocks, the log's tail, LMDB's pages, and
 * its own rows. What the rows of the layer above mean is that layer's to check. Not thread-safe.
 */
#ifndef JOURNAL_CHECK_H
#define JOURNAL_CHECK_H

#include "journal/journal.h"

struct journal_examiner {
    /* Told of each problem. `lossy` is false if mending it loses nothing. */
    void (*found)(void *context, bool lossy, const char *text);
    void *context;
};

/* Checks the journal's own rows and counters against each other. Nothing may change meanwhile. */
int journal_check(struct journal *journal, const struct journal_examiner *examiner);

/*
 * Opens a volume read-only in spite of damage, and tells of what it got past. It writes no byte of
 * the volume: a damaged index is read through a rebuilt copy in $TMPDIR. -EBADMSG if nothing of the
 * index can be trusted. With `exclusive`, it is -EBUSY even if the others only read.
 */
int journal_examine(const char *path, bool exclusive, const struct journal_examiner *examiner,
                    struct journal **journal, struct error *error);

/*
 * Mends all that those two find, so that journal_open succeeds and sees the rows that
 * journal_examine saw. It is durable on return, and may be killed and run again.
 */
int journal_mend(const char *path, struct error *error);

/* Replaces the reference counts of a chunk's pages. A page that has none cannot be given any. */
int journal_set_references(struct journal_txn *txn, uint64_t chunk,
                           const uint32_t counts[JOURNAL_CHUNK_PAGES]);

#endif
