/* Reading frames back from the log, for replay, the cleaner, inspection and salvage. */
#ifndef JOURNAL_LOG_WALK_H
#define JOURNAL_LOG_WALK_H

#include "journal/disk/device.h"
#include "journal/format/format.h"

/* A new chain starts much further on than this; no run of lost frames is as long. */
#define NEW_CHAIN_LEAP (UINT64_C(1) << 31)

/* For one thread. */
struct walk {
    const struct device *device;
    struct superblock super;
    unsigned ahead; /* blocks to read at once, up to FRAME_BLOCKS_MAX */
    uint64_t read_bytes;

    uint8_t *window;
    uint64_t window_start;
    uint64_t window_end;

    struct frame frame; /* the last one read */
    uint8_t header[BLOCK];

    uint8_t *record; /* gathered so far */
    size_t record_length;
    size_t record_capacity;
    bool in_record; /* it has seen the record's start, and not its end */
};

int walk_init(struct walk *walk, const struct device *device, const struct superblock *super);
void walk_destroy(struct walk *walk);

/* Gives up to FRAME_BLOCKS_MAX blocks of one segment, valid until the next call. */
int walk_blocks(struct walk *walk, uint64_t address, unsigned count, const uint8_t **blocks);

/* Reads the header at `address`. Returns 1 if it is a frame's, 0 if not, or an I/O error. */
int walk_frame(struct walk *walk, uint64_t address);

/* The same, but 1 only for the frame that belongs at that place in the chain. */
int walk_chained_frame(struct walk *walk, const struct position *position);

/* The place of the frame after the last one read. */
struct position walk_next(const struct walk *walk);

/* Checks every page of the frame's chunks. -EBADMSG if one is wrong. */
int walk_verify_data(struct walk *walk);

/*
 * Adds the frame's part of a record to `record`. Returns 1 if that is now whole, 0 if it is not
 * or its start was not seen, and -EBADMSG if the part is damaged.
 */
int walk_gather_record(struct walk *walk);

#endif
