/* What has been promised, against what the log and the index's file can hold (J7). */
#ifndef JOURNAL_CORE_SPACE_H
#define JOURNAL_CORE_SPACE_H

#include "journal/format/format.h"

#include <pthread.h>

struct space {
    pthread_mutex_t lock; /* a leaf */
    struct totals totals; /* written with the update's lock too, so either one reads it */
    uint64_t reserved;
    _Atomic uint64_t capacity;
    uint64_t standing;
    bool archived; /* rows take room in the log */
    _Atomic bool has_snapshots;
};

/* The blocks of chunks that fit a segment beside their headers, however badly their sizes fall. */
uint32_t space_payload(const struct superblock *super);

/* Sets the capacity and the standing pool from the log's size. */
void space_resize(struct space *space, const struct superblock *super);

/* Whether a smaller log has the capacity for all that is stored and promised now. */
bool space_would_fit(struct space *space, const struct superblock *super);

/* The same, and if so resizes at that very moment. */
bool space_lower(struct space *space, const struct superblock *super);

/* Whether a volume of that size and format has the capacity for all of `totals`. */
bool space_holds(const struct superblock *super, const struct totals *totals);

/* Makes `totals` the current ones, or gives -ENOSPC. `growth` is the open update's. */
int space_admit(struct journal *journal, enum journal_claim claim, const struct totals *totals,
                int64_t growth);

/* Whether a reserved page may be stored as a tiny chunk, whose row is longer than was promised. */
bool space_allows_tiny(struct journal *journal);

/* Grows the index's file to what is promised, as far as the host allows. */
void space_provide(struct journal *journal);

struct totals space_totals(struct space *space);

#endif
