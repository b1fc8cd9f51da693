/* The segments that the archive lies in, oldest first. It has no lock of its own. */
#ifndef JOURNAL_ARCHIVE_RING_H
#define JOURNAL_ARCHIVE_RING_H

#include "journal/format/format_archive.h"
#include "util/array.h"

struct ring_segment {
    uint64_t number;
    struct sweep opened; /* where the sweep was at its first frame */
};

/* A zeroed one is empty. Give `items` to free. */
struct ring {
    struct ring_segment *items;
    size_t count;
    size_t capacity;
};

/* Adds the segment of a frame, unless it is the last one already. 0 or -ENOMEM. */
int ring_add(struct ring *ring, uint64_t number, const struct sweep *sweep);

/* How many at its start are not needed: the sweep has made a whole lap since they were left. */
size_t ring_obsolete(const struct ring *ring, const struct sweep *now);
void ring_drop(struct ring *ring, size_t count);

/* The index keeps the ring, so that a mount need not read the archive. Give `*note` to free. */
int ring_encode(const struct ring *ring, uint8_t **note, size_t *length);
int ring_decode(const uint8_t *note, size_t length, struct ring *ring);

#endif
