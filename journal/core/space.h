/* What has been promised, against what the log and the index's file can hold (J7). */
#ifndef JOURNAL_CORE_SPACE_H
#define JOURNAL_CORE_SPACE_H

#include "journal/format/format.h"

#include <pthread.h>

struct space {
    pthread_mutex_t lock; /* a leaf */
    struct totals totals; /* written with the update's lock too, so either one reads it */
    uint64_t reserved;
    uint64_t capacity;
    uint64_t standing;
};

/* The blocks of chunks that fit a segment beside their headers, however badly their sizes fall. */
uint32_t space_payload(const struct superblock *super);

/* Sets the capacity and the standing pool from the log's size. */
void space_resize(struct space *space, const struct superblock *super);

/* Makes `totals` the current ones, or gives -ENOSPC. The caller has the update open. */
int space_admit(struct journal *journal, enum journal_claim claim, const struct totals *totals);

/* Grows the index's file to what is promised, as far as the host allows. */
void space_provide(struct journal *journal);

struct totals space_totals(struct space *space);

#endif
