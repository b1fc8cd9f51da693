/*
 * The head of the chain. Frames are built in memory, and written in order, one at a time. A frame
 * whose write fails stays at the front of the queue, and the next writer tries it again.
 */
#ifndef JOURNAL_LOG_LOG_H
#define JOURNAL_LOG_LOG_H

#include "journal/disk/volume.h"
#include "journal/log/segments.h"
#include "util/worker.h"

#include <pthread.h>
#include <stdatomic.h>
#include <sys/queue.h>

/* A result that is no error: the caller must first free some segments. */
#define NO_ROOM 1

struct staged {
    TAILQ_ENTRY(staged) link;
    struct frame frame;
    uint8_t *blocks;
    bool fresh; /* its segment was never written before */

    /* Under queue_lock. */
    uint64_t start;
    uint64_t data_end;
};

TAILQ_HEAD(staged_list, staged);

/* What the log uses of the journal around it. */
struct log_owner {
    const struct volume *volume;
    struct segments *segments;
    struct journal_counters *counters;
    const atomic_int *failure; /* once it is set, no frame is written */
    struct worker *writer;     /* woken when a frame of chunks is closed */

    /* Called with append_lock held when the head has taken a segment. It takes only leaf locks. */
    void (*segment_taken)(void *context);
    void *context;
};

struct log {
    struct log_owner owner;

    pthread_mutex_t append_lock; /* guards this group */
    struct position head;        /* of the open frame, or of the next one */
    struct staged *open;
    bool head_fresh;
    uint64_t last_record; /* the sequence of the frame that ended it */
    uint64_t next_chunk;

    _Atomic uint64_t sequence; /* a copy of head.sequence */

    /* The owner flushes, and so sets the first and clears the second. */
    _Atomic uint64_t durable;   /* the sequence of the last frame that a flush has covered */
    _Atomic uint64_t unflushed; /* bytes of frames written since the last flush began */

    pthread_mutex_t queue_lock; /* a leaf; guards this group */
    pthread_cond_t write_done;
    struct staged_list queue; /* the frames not yet written; the open one is last */
    struct staged_list spares;
    unsigned spare_count;
    _Atomic unsigned closed_count;
    bool writing;

    /* For the thread that is writing. */
    unsigned small_writes; /* in a row */
    uint64_t zeroed;       /* the end of the zeros ahead of the head */
};

void log_init(struct log *log, const struct log_owner *owner);
void log_destroy(struct log *log);

/* ---- With append_lock held. None does any I/O. ---- */

/* Makes `head` the place of the next frame. No frame may be open. */
void log_move_head(struct log *log, const struct position *head);

/* Finds the chunk a place in the open frame, and gives the buffer for its blocks; or NO_ROOM. */
int log_place_chunk(struct log *log, const struct journal_chunk_info *chunk, uint8_t **buffer);

/* Adds the chunk that was just placed and filled, and sets its address. */
void log_add_chunk(struct log *log, struct journal_chunk_info *chunk);

/* Stages all of a record and closes its frames; or does nothing, with an error or NO_ROOM. */
int log_add_record(struct log *log, const uint8_t *record, size_t length);

/* Closes the open frame, if there is one. */
void log_close_frame(struct log *log);

/* Moves the head to a new segment; or does nothing, with an error or NO_ROOM. */
int log_leave_segment(struct log *log);

/* ---- With or without it ---- */

/* Returns once every closed frame up to `sequence` is written, though not flushed. */
int log_write(struct log *log, uint64_t sequence);

/* Writes frames until few wait in memory. */
int log_throttle(struct log *log);

/* Copies blocks of a chunk if its frame is not yet written. Returns false if it is. */
bool log_read_staged(struct log *log, uint64_t address, void *buffer, unsigned blocks);

/* What a frame that is closed now gives as its time. */
int64_t frame_time(void);

/* Makes sure that `count` spare frames are ready. Only the holder of append_lock takes any. */
int log_stock(struct log *log, unsigned count);

#endif
