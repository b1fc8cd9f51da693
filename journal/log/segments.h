/* Which segments are in use, and when one may be used again (J4). The lock is a leaf. */
#ifndef JOURNAL_LOG_SEGMENTS_H
#define JOURNAL_LOG_SEGMENTS_H

#include "journal/format/format.h"
#include "journal/inspect.h"

#include <pthread.h>
#include <stdatomic.h>

#define NO_SEGMENT UINT64_MAX

/*
 * How many free segments each kind of writer must leave. The cleaner may take the last. Records
 * leave it one for the pages that it moves. Chunks leave two more for records, its own among them.
 */
#define FLOOR_CLEANER 0
#define FLOOR_RECORDS 1
#define FLOOR_CHUNKS 3

struct segment {
    uint64_t stamp;
    uint64_t needed; /* the update that must be durable before it is reused */
    uint64_t end;    /* the sequence after its last frame in the chain */
    uint32_t live;
    uint32_t pins;
    uint32_t unadopted; /* blocks of chunks that have a handle */
    uint32_t freed;     /* the value of `frees` when it was last freed */
    uint8_t state;      /* enum journal_segment_state */
    bool stuck;         /* the cleaner could not empty it */
};

struct segments {
    pthread_mutex_t lock;
    struct segment *table;
    uint64_t count;
    uint32_t *drained;
    uint64_t drained_count;
    uint64_t lowest;       /* no segment below this is free */
    uint64_t fresh;        /* as in struct checkpoint */
    _Atomic uint64_t free; /* and not promised */
    uint64_t fenced;       /* how many at the end are neither taken, cleaned nor counted as free */
    _Atomic uint32_t frees;
    uint64_t durable;    /* the last durable update */
    uint64_t checkpoint; /* the sequence where replay starts */

    uint64_t withheld_first; /* the free ones that are being discarded */
    uint64_t withheld_end;
    pthread_cond_t withheld_changed;
};

void segments_init(struct segments *segments);
void segments_destroy(struct segments *segments);

/*
 * Gets the memory for `count` segments. Then segments_extend, which adds them as free, can't fail.
 */
int segments_prepare(struct segments *segments, uint64_t count);
void segments_extend(struct segments *segments, uint64_t count);

/* -ENOENT if there is no such segment. */
int segments_get(struct segments *segments, uint64_t number, struct segment *segment);
int segments_usage(struct segments *segments, uint64_t number, struct usage *usage);

/* Follows a segment's row, as the update `update` changes it. */
void segments_set_usage(struct segments *segments, uint64_t number, const struct usage *usage,
                        uint64_t update);

/* ---- Opening and closing ---- */

/* Sets `count` free segments aside, if that leaves `floor`. Each is taken or given back. */
bool segments_promise(struct segments *segments, uint64_t count, uint64_t floor);
void segments_give_back(struct segments *segments, uint64_t count);

/* Opens the lowest free segment, as space that was written before is cheaper to flush. */
uint64_t segments_take(struct segments *segments, enum journal_segment_state state, bool *fresh);

/* Opens the segment where replay ended. */
void segments_resume(struct segments *segments, uint64_t number, bool *fresh);

/* `end` is as in struct segment: 0 for a cold one. */
void segments_close(struct segments *segments, uint64_t number, uint64_t end);

/* At the open: keeps a segment of the replayed chain until a checkpoint is past `end`. */
void segments_keep(struct segments *segments, uint64_t number, uint64_t end);

/* At the open: gives a segment to the archive. Returns false if it is not free. */
bool segments_claim(struct segments *segments, uint64_t number);

/* Raises `fresh` to at least `bound`, and returns it. */
uint64_t segments_fresh(struct segments *segments, uint64_t bound);

/*
 * Makes segments_take wait for the free segments from `first` on, at most `most`, until the next
 * call. They still count as free. Returns how many there are. For one thread at a time.
 */
uint64_t segments_withhold(struct segments *segments, uint64_t first, uint64_t most);

/* ---- Giving up the last segments, for one thread at a time ---- */

/* Lowers the fence towards `end`, as far as leaves `floor` free. Returns whether it is there. */
bool segments_fence(struct segments *segments, uint64_t end, uint64_t floor);
void segments_unfence(struct segments *segments);

/* Drops the fenced segments, if all are free and unpinned. segments_extend brings them back. */
bool segments_cut(struct segments *segments);

/* ---- Pins ---- */

/*
 * A pin keeps a segment from reuse. `unadopted` is the blocks there that no row counts yet, which
 * also keep it from being drained; 0 for a reader. Unpin with the same number.
 */
void segments_pin(struct segments *segments, uint64_t number, unsigned unadopted);
void segments_unpin(struct segments *segments, uint64_t number, unsigned unadopted);

/*
 * Pins a segment that a row named after `frees` was read. -EAGAIN if it may have been freed since,
 * and -ENOENT if there is none.
 */
int segments_pin_since(struct segments *segments, uint64_t number, uint32_t frees);

/* ---- Reuse ---- */

/* Notes what is now durable, and frees what only waited for that. Neither number goes back. */
void segments_advance(struct segments *segments, uint64_t durable, uint64_t checkpoint);

enum awaited {
    AWAITS_NOTHING,
    AWAITS_CHECKPOINT,
    AWAITS_COMMIT,
};

/* The cheapest thing that would free a drained segment. */
enum awaited segments_awaited(struct segments *segments);

struct victim_rule {
    uint32_t payload;   /* what the cleaner can count on fitting in a segment */
    uint32_t most_live; /* a fuller segment is not worth it */
    uint64_t clock;
    bool greedy; /* the emptiest, whatever its age */
};

/* Pins and returns the segment that is best worth cleaning, or NO_SEGMENT. */
uint64_t segments_pin_victim(struct segments *segments, const struct victim_rule *rule);

/* Passes a segment over until its row changes, or until segments_unstick. */
void segments_stick(struct segments *segments, uint64_t number);
void segments_unstick(struct segments *segments);

#endif
