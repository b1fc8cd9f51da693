/*
 * The archive: a copy of every row, in segments of the log that hold nothing else.
 *
 * Each checkpoint appends its changes. To give up old segments, the *sweep* goes round the keys
 * and appends the rows as they are, a *slice* at a time. Once it has made a whole lap since a
 * segment was left, all that still matters there has a later copy. So nothing is ever moved, and
 * the segments are freed in the order that they were taken.
 *
 * The sweep goes SWEEP_RATE times as fast as rows change. A lap then holds the rows once, and at
 * most half as much again of changes and of rows since deleted. So each row is charged one and a
 * half times its price.
 *
 * A checkpoint must not need the cleaner, which needs checkpoints. So the archive keeps a *stock*
 * of free segments that covers every change in memory, and no update ends without adding to it.
 * The stock also has a *cushion* that only the cleaner may use: it changes rows while it has taken
 * the last free segment, and may have to empty many to gain one.
 */
#ifndef JOURNAL_ARCHIVE_ARCHIVE_H
#define JOURNAL_ARCHIVE_ARCHIVE_H

#include "journal/archive/ring.h"
#include "journal/disk/volume.h"
#include "journal/index/index.h"
#include "journal/log/segments.h"

#define SWEEP_RATE 3

/* Beside the charge for rows: the oldest segment, the newest, and one in stock. */
#define ARCHIVE_SPARE_SEGMENTS 3

/* The blocks of the log that rows of this price can take. */
static inline uint64_t archive_blocks(uint64_t price)
{
    return divide_up(price * SWEEP_RATE, (SWEEP_RATE - 1) * BLOCK);
}

struct archive {
    const struct volume *volume;
    struct segments *segments;
    struct journal_counters *counters;

    /* For the one thread that checkpoints. */
    struct anchor anchor; /* its `edition`, `head` and `debt` go ahead of the stored one */
    struct ring ring;
    bool renewing; /* the sweep does not rest until it has made a lap from `renew_from` */
    struct sweep renew_from;

    pthread_mutex_t lock;     /* guards the rest; only the segments' lock is taken under it */
    uint64_t stock;           /* segments that are promised to it */
    uint64_t head_blocks;     /* that are left in its newest segment */
    _Atomic uint64_t owed;    /* the price of the changes that it does not have yet */
    _Atomic uint64_t removed; /* the price that updates have taken from rows since it last wrote */
    _Atomic uint64_t behind;  /* what the sweep has to copy; 0 if it is at rest */
};

void archive_init(struct archive *archive, const struct volume *volume, struct segments *segments,
                  struct journal_counters *counters);
void archive_destroy(struct archive *archive);

/* At the open, with `anchor` and `ring` set: takes the segments that are needed. */
void archive_resume(struct archive *archive);

/* ---- From any thread ---- */

/* Stocks the cushion, and enough for changes of `price` more, if that leaves `floor` segments. */
bool archive_provide(struct archive *archive, uint64_t price, uint64_t floor);

enum charge {
    CHARGE_ORDINARY, /* keeps the cushion, and leaves the cleaner a segment */
    CHARGE_FOR_CLEANER,
};

/* Stocks enough for the changes, and adds them to what is owed. Returns whether it could. */
bool archive_charge(struct archive *archive, uint64_t price, enum charge charge);
void archive_refund(struct archive *archive, uint64_t price);

/* ---- From the thread that checkpoints ---- */

/*
 * Writes the slices that are due, as far as there is room, from `index`, which has the rows that
 * the archive has; or none if that is NULL. Then writes the changes, which are owed. It flushes
 * nothing. After an error it is as if it had not been called.
 */
int archive_append(struct archive *archive, struct index *index, const struct overlay *changes);

/* Frees the segments that neither the stored anchor nor the index needs, and spare stock. */
void archive_release(struct archive *archive, uint64_t price_to_keep);

/* Has the sweep make a whole lap from here, after which no frame that is there now is needed. */
void archive_renew(struct archive *archive);

/*
 * Has the next append take a step out of the segments from `end` on, which must be fenced. Returns
 * whether it still has any of them.
 */
bool archive_retreat(struct archive *archive, uint64_t end);

/* Has the sweep go on by a segment, if that could free one. Returns whether it could. */
bool archive_hurry(struct archive *archive);

#endif
