/*
 * A view of an open journal, for people and for the checker. Every call is thread-safe, changes
 * nothing, and works on a read-only journal. An address is a block of JOURNAL_PAGE_SIZE bytes in
 * the log. A visitor is called with no lock held; it returns 0 to go on, and anything else ends
 * the walk and is its result.
 */
#ifndef JOURNAL_INSPECT_H
#define JOURNAL_INSPECT_H

#include "journal/stored.h"

struct journal_info {
    uint32_t version;
    uint64_t compatible; /* feature bits */
    uint64_t incompatible;
    uint8_t uuid[16];
    char label[JOURNAL_LABEL_MAX + 1];
    int64_t created; /* seconds since 1970 */
    uint64_t size;   /* of the log, in bytes */
    uint64_t segment_size;
    uint64_t segments;
    uint64_t free_segments;
    uint64_t first_segment; /* its address */
    bool log_is_device;
    bool direct_io;
    bool was_clean;      /* it had been closed properly before this open */
    uint64_t replayed;   /* records that this open replayed */
    uint64_t sequence;   /* of the next frame */
    uint64_t durable;    /* the last frame known to be durable */
    uint64_t checkpoint; /* the first frame that recovery would read */
    uint64_t index_size; /* bytes of the index's file */
    uint64_t index_used;
    uint64_t overlay_bytes; /* memory of the changes that the index does not have yet */
};

void journal_get_info(struct journal *journal, struct journal_info *info);

/* Counted since the open. Write amplification is written_bytes / user_bytes. */
struct journal_counters {
    uint64_t updates;
    uint64_t commits; /* records written */
    uint64_t flushes;
    uint64_t flush_ns; /* their total time */
    uint64_t longest_flush_ns;
    uint64_t user_bytes;    /* appended, before compression */
    uint64_t stored_bytes;  /* the same, after it */
    uint64_t record_bytes;  /* frame headers and records, padded to blocks */
    uint64_t cleaner_bytes; /* written by the cleaner */
    uint64_t archive_bytes; /* frames of the archive, and anchors */
    uint64_t written_bytes; /* all writes to the log: the last four, seals and zeros */
    uint64_t read_bytes;
    uint64_t bad_pages; /* that journal_read refused */
    uint64_t checkpoints;
    uint64_t rebuilds; /* of the index */
    uint64_t segments_cleaned;
    uint64_t stalls; /* times that a caller waited for cleaning or a checkpoint */
    uint64_t longest_stall_ns;
};

void journal_get_counters(struct journal *journal, struct journal_counters *counters);

/* ---- Segments ---- */

enum journal_segment_state {
    JOURNAL_SEGMENT_FREE,
    JOURNAL_SEGMENT_HEAD, /* takes new chunks and records */
    JOURNAL_SEGMENT_COLD, /* takes what the cleaner moves */
    JOURNAL_SEGMENT_USED,
    JOURNAL_SEGMENT_DRAINED, /* nothing in it is live; free after a commit or a checkpoint */
    JOURNAL_SEGMENT_ARCHIVE, /* holds rows */
};

struct journal_segment {
    enum journal_segment_state state;
    uint64_t address;
    uint32_t pages; /* its size */
    uint32_t live;
    uint64_t age; /* pages that the volume took in since this segment last did */
};

/* -ENOENT past the last one. */
int journal_get_segment(struct journal *journal, uint64_t number, struct journal_segment *result);

/* ---- Chunks ---- */

/* -ENOENT if there is no such chunk. */
int journal_get_chunk(struct journal *journal, uint64_t id, struct journal_chunk_info *chunk);

typedef int journal_chunk_visitor(void *context, const struct journal_chunk_info *chunk);

/* Visits, in order, the chunks whose id is `from` or more. A damaged row ends it with -EBADMSG. */
int journal_scan_chunks(struct journal *journal, uint64_t from, journal_chunk_visitor *visit,
                        void *context);

/* ---- Worth: the bytes of capacity that something takes, in format 2 ---- */

uint64_t journal_row_worth(const struct journal_key *key, const void *value, size_t length);

/* Of its live blocks and its row, if it had these references. With none it is 0. */
uint64_t journal_chunk_worth(struct journal *journal, const struct journal_chunk_info *chunk);

/* ---- Commit records ---- */

struct journal_record {
    uint64_t sequence; /* of the frame that ends it */
    uint64_t address;  /* of that frame */
    uint64_t durable;  /* the last frame that was known durable when it was written */
    int64_t time;      /* nanoseconds since 1970 */
    bool checkpointed; /* the index has it, and recovery would not read it */
    uint64_t chunks;   /* appended since the record before */
    uint64_t pages;
    const uint8_t *changes; /* for journal_next_change; valid during the visit */
    size_t length;
};

typedef int journal_record_visitor(void *context, const struct journal_record *record);

/*
 * Visits, oldest first, the whole records that the log still holds, old ones included: the last
 * `limit` of them, or all if that is 0. It reads a block of every segment that was ever used.
 */
int journal_scan_records(struct journal *journal, uint64_t limit, journal_record_visitor *visit,
                         void *context);

#endif
