/*
 * What format 2 adds to the log: the frames of the archive, and the anchor that leads to them.
 * docs/format.md gives the offsets. All functions are pure, and a decoder gives -EBADMSG.
 */
#ifndef JOURNAL_FORMAT_FORMAT_ARCHIVE_H
#define JOURNAL_FORMAT_FORMAT_ARCHIVE_H

#include "journal/format/format.h"

/* How far the sweep has come, which goes round and round the keys, and copies their rows. */
struct sweep {
    uint64_t lap;
    struct journal_key key; /* the next to copy; empty at the start of a lap */
};

#define SWEEP_SIZE_MAX (10 + JOURNAL_KEY_MAX)

/* Both return the number of bytes. */
size_t sweep_encode(const struct sweep *sweep, uint8_t *to);
int sweep_decode(const uint8_t *from, size_t length, struct sweep *sweep);

/* Whether every key was passed between `then` and `now`. */
static inline bool sweep_lapped(const struct sweep *then, const struct sweep *now)
{
    if (now->lap <= then->lap)
        return false;
    return now->lap - then->lap > 1 || key_order(&then->key, &now->key) <= 0;
}

/* A frame of the archive, and through it all those before. All zeros is none. */
struct link {
    uint64_t address;
    uint64_t sequence;
    uint64_t checksum;
};

#define LINK_SIZE 24

void link_encode(const struct link *link, uint8_t to[LINK_SIZE]);
struct link link_decode(const uint8_t from[LINK_SIZE]);

static inline bool link_equal(const struct link *a, const struct link *b)
{
    return a->address == b->address && a->sequence == b->sequence && a->checksum == b->checksum;
}

/* The archive as of one checkpoint, which is all that it takes to read the rows back. */
struct edition {
    struct link last;
    struct sweep sweep;
};

/* A checkpoint of format 2. */
struct anchor {
    uint64_t generation;
    struct checkpoint checkpoint; /* without `rows` and `sum` */
    struct edition edition;
    uint64_t head; /* where the archive goes on; 0 if in a new segment */
    uint64_t debt; /* the price of the rows that the sweep is behind by */
};

/* Anchors take turns between two places, each of which has two copies. */
static inline uint64_t anchor_address(uint64_t generation, unsigned copy)
{
    return copy ? FIRST_SEGMENT - 3 - generation % 2 : 2 + generation % 2;
}

/* That of a new volume. */
struct anchor anchor_first(uint64_t salt);

void anchor_encode(const struct anchor *anchor, uint8_t *block);
int anchor_decode(const uint8_t *block, const struct superblock *super, struct anchor *anchor);

#endif
