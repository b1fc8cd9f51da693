/*
 * Finds and mends damage in the journal itself: its superblocks, the log's tail, LMDB's pages, and
 * its own rows. What the rows of the layer above mean is that layer's to check.
 */
#ifndef JOURNAL_CHECK_H
#define JOURNAL_CHECK_H

#include "journal/inspect.h"

struct journal_examiner {
    /* Told of each problem. `lossy` is false if mending it loses nothing. */
    void (*found)(void *context, bool lossy, const char *text);

    /* Called often in long work. An error ends it. `total` is 0 if it is not known. */
    int (*tick)(void *context, uint64_t done, uint64_t total);
    void *context;

    const char *index_directory; /* for the opens that are made on its behalf */
};

/* Checks the journal's own rows and counters against each other. Nothing may change meanwhile. */
int journal_check(struct journal *journal, const struct journal_examiner *examiner);

/* As journal_scan_chunks, for all of them; but it passes over those that journal_mend drops. */
int journal_scan_sound_chunks(struct journal *journal, journal_chunk_visitor *visit, void *context);

/*
 * Reads the superblocks and every page of the index of a journal that is in use. Returns 0, or
 * -EBADMSG and the first damage. In format 2 it reads the archive too, and mends either copy of the
 * rows from the other, with a log line and no error. Thread-safe; checkpoints wait for it.
 */
int journal_verify(struct journal *journal, struct error *error);

enum journal_purpose {
    JOURNAL_TO_CHECK,
    JOURNAL_TO_MEND,    /* -EBUSY even if the volume's other users only read */
    JOURNAL_TO_SALVAGE, /* if the index is lost, make do with what the log still holds */
};

struct journal_view {
    struct journal *journal; /* read-only; end it with journal_abandon */
    bool stale;              /* commits are lost, so any row may be out of date */
};

/*
 * Opens a volume in spite of damage, and tells of what it got past. It writes no byte of the
 * volume: a damaged index is read through a rebuilt copy in $TMPDIR. -EBADMSG if it is past that.
 */
int journal_examine(const char *path, enum journal_purpose purpose,
                    const struct journal_examiner *examiner, struct journal_view *view,
                    struct error *error);

/*
 * Mends all that journal_examine and journal_check find, so that journal_open succeeds and sees the
 * rows that they saw. It is durable on return, and may be killed and run again.
 */
int journal_mend(const char *path, const struct journal_examiner *examiner, struct error *error);

/* Replaces the reference counts of a chunk's pages. A page that has none cannot be given any. */
int journal_set_references(struct journal_update *update, uint64_t id,
                           const uint32_t counts[JOURNAL_CHUNK_PAGES]);

#endif
