/* Cutting records, flushing them, and sealing the log (J1, J5). */
#ifndef JOURNAL_CORE_COMMIT_H
#define JOURNAL_CORE_COMMIT_H

#include "journal/core/group.h"
#include "journal/format/format.h"

#include <pthread.h>
#include <stdatomic.h>

/* A point between updates, and in the chain. */
struct mark {
    uint64_t update;      /* the last one before it */
    uint64_t sequence;    /* the last frame that must be durable for that one to be */
    struct position head; /* the first frame that was not closed */
    uint64_t next_chunk;
};

struct commits {
    struct group group;

    pthread_mutex_t flush_lock; /* one flush at a time, as the host reports an error only once */
    struct seal seal;           /* the last one written */
    unsigned seal_copy;
    bool seal_flushed; /* until then the other copy is the only one that a crash can't tear */
    bool seal_torn;    /* its write failed */
    uint64_t sealed_segment;

    _Atomic uint64_t checkpoint;   /* the sequence where replay starts */
    _Atomic uint64_t record_bytes; /* cut since the last freeze */
};

void commits_init(struct commits *commits);
void commits_destroy(struct commits *commits);

/*
 * Stages a record of the changes so far, if there are any; or gives NO_ROOM. With `freeze`, which
 * needs checkpoint_lock, it also freezes the overlay at that very point.
 */
int commit_cut(struct journal *journal, bool freeze, struct mark *mark);

/* Makes the log durable up to a mark. */
int commit_reach(struct journal *journal, const struct mark *mark);

/* Notes that a mark is durable, by a flush or by a restart. */
void commit_acknowledge(struct journal *journal, const struct mark *mark);

/* As journal_commit, but it never runs the cleaner. */
int commit_now(struct journal *journal);

/* Flushes the log. A failure fails the journal. */
int commit_flush(struct journal *journal);

/* The writer thread's job: writes, and flushes a long stream. A failed flush fails the journal. */
void commit_write_behind(void *context);

/* Writes a seal, and flushes it. */
int commit_seal(struct journal *journal, bool clean);

/* The sealer thread's job. It runs again after any seal whose write failed. */
void commit_seal_behind(void *context);

#endif
