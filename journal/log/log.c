/* Laying chunks and records out in frames, and frames in segments. */
#include "journal/log/log.h"

#include "util/clock.h"
#include "util/invariant.h"
#include "util/macros.h"

#include <string.h>
#include <time.h>

/* The least record that a block holds: a header block, with no descriptors. */
#define RECORD_PER_BLOCK (BLOCK - FRAME_FIXED_SIZE)

void log_move_head(struct log *log, const struct position *head)
{
    INVARIANT(head->sequence >= log->head.sequence); /* J6: no number is used twice */
    log->head = *head;
    log->sequence = head->sequence;
}

/* The last block of a segment is kept for a frame that only leads to the next segment. */
static uint64_t blocks_left(const struct log *log)
{
    uint64_t last = segment_end(log->owner.volume, log->head.address) - 1;
    uint64_t end = log->head.address + (log->open ? frame_blocks(&log->open->frame) : 0);

    return last - min_u64(last, end);
}

/* What the head promises while a frame is open there, and is about to be written as it stands. */
static void check_open_frame(const struct log *log)
{
    const struct frame *frame = &log->open->frame;
    struct segment segment;

    if (!CHECK_INVARIANTS)
        return;
    segments_get(log->owner.segments, segment_of(log->owner.volume, frame->address), &segment);
    INVARIANT(segment.state == JOURNAL_SEGMENT_HEAD); /* J4 */
    INVARIANT(frame->address + frame_blocks(frame) <=
              segment_end(log->owner.volume, frame->address));
    INVARIANT(frame->address == log->head.address && frame->previous == log->head.previous);
    INVARIANT(frame->sequence == log->head.sequence && frame->sequence == log->sequence);
    INVARIANT(log->durable < frame->sequence); /* J5 */
    INVARIANT(log->last_record <= frame->sequence);
}

/* log_stock has provided for it. */
static void open_frame(struct log *log)
{
    struct staged *staged;

    pthread_mutex_lock(&log->queue_lock);
    staged = TAILQ_FIRST(&log->spares);
    TAILQ_REMOVE(&log->spares, staged, link);
    log->spare_count--;
    staged->start = staged->data_end = log->head.address;
    TAILQ_INSERT_TAIL(&log->queue, staged, link);
    pthread_mutex_unlock(&log->queue_lock);

    staged->frame = (struct frame){
        .address = log->head.address,
        .sequence = log->head.sequence,
        .previous = log->head.previous,
    };
    staged->fresh = log->head_fresh;
    memset(staged->blocks, 0, BLOCK);
    log->open = staged;
}

/* To leave the segment it takes one that was promised. */
static void close_frame(struct log *log, bool leave_segment)
{
    struct segments *segments = log->owner.segments;
    struct frame *frame = &log->open->frame;
    uint64_t segment = segment_of(log->owner.volume, frame->address);

    check_open_frame(log);
    frame->next = frame->address + frame_blocks(frame);
    if (leave_segment)
        frame->next = segment_start(
            log->owner.volume, segments_take(segments, JOURNAL_SEGMENT_HEAD, &log->head_fresh));
    frame->durable = log->durable;
    frame->time = frame_time();
    frame_encode(frame, log->owner.volume->super.salt, log->open->blocks);
    log_move_head(log, &(struct position){frame->next, frame->sequence + 1, frame->checksum});
    log->open = NULL;

    pthread_mutex_lock(&log->queue_lock);
    log->closed_count++;
    pthread_mutex_unlock(&log->queue_lock);
    if (leave_segment) {
        segments_close(segments, segment, log->head.sequence);
        log->owner.segment_taken(log->owner.context);
    }
}

int64_t frame_time(void)
{
    struct timespec now;

    clock_gettime(CLOCK_REALTIME, &now);
    return (int64_t)now.tv_sec * (int64_t)SECOND + now.tv_nsec;
}

void log_close_frame(struct log *log)
{
    if (log->open)
        close_frame(log, false);
}

int log_leave_segment(struct log *log)
{
    int rc = log_stock(log, 1);

    if (rc)
        return rc;
    if (!segments_promise(log->owner.segments, 1, FLOOR_CHUNKS))
        return NO_ROOM;
    if (!log->open)
        open_frame(log);
    close_frame(log, true);
    return 0;
}

/* Opens a frame that has room for `blocks` of data. */
static int start_frame(struct log *log, unsigned blocks)
{
    bool leave_segment = blocks_left(log) < 1 + blocks;
    int rc = log_stock(log, leave_segment && !log->open ? 2 : 1);

    if (rc)
        return rc;
    if (leave_segment && !segments_promise(log->owner.segments, 1, FLOOR_CHUNKS))
        return NO_ROOM;
    if (leave_segment && !log->open)
        open_frame(log);
    if (log->open) {
        bool has_data = log->open->frame.chunks > 0;

        close_frame(log, leave_segment);
        if (has_data)
            worker_wake(log->owner.writer, 0);
    }
    open_frame(log);
    return 0;
}

int log_place_chunk(struct log *log, const struct journal_chunk_info *chunk, uint8_t **buffer)
{
    unsigned blocks = journal_chunk_blocks(chunk);

    /* What is left of the head belongs to the cleaner's records then. */
    if (log->owner.segments->free < FLOOR_CHUNKS)
        return NO_ROOM;
    if (!log->open || !frame_has_room(&log->open->frame, chunk) || blocks_left(log) < blocks) {
        int rc = start_frame(log, blocks);

        if (rc)
            return rc;
    }
    *buffer = log->open->blocks + frame_blocks(&log->open->frame) * BLOCK;
    return 0;
}

void log_add_chunk(struct log *log, struct journal_chunk_info *chunk)
{

    frame_add_chunk(&log->open->frame, log->open->blocks, chunk);
    pthread_mutex_lock(&log->queue_lock);
    log->open->data_end = chunk->address + journal_chunk_blocks(chunk);
    pthread_mutex_unlock(&log->queue_lock);
}

/* Puts as much of the record as fits in the open frame. Returns how much. */
static size_t fill_with_record(struct log *log, const uint8_t *record, size_t length)
{
    struct staged *staged = log->open;
    struct frame *frame = &staged->frame;
    uint8_t *tail = staged->blocks + frame_blocks(frame) * BLOCK;
    size_t tail_room = min_u64(blocks_left(log), FRAME_BLOCKS_MAX - frame_blocks(frame)) * BLOCK;
    size_t in_header = min_u64(length, BLOCK - frame_record_offset(frame));
    size_t in_tail = min_u64(length - in_header, tail_room);

    memcpy(staged->blocks + frame_record_offset(frame), record, in_header);
    memcpy(tail, record + in_header, in_tail);
    memset(tail + in_tail, 0, align_up(in_tail, BLOCK) - in_tail);
    frame->record_bytes = (uint32_t)(in_header + in_tail);
    return frame->record_bytes;
}

/* Whether the frame after the open one, which is complete, must start another segment. */
static bool must_leave_segment(const struct log *log, bool record_goes_on)
{
    const struct frame *frame = &log->open->frame;

    if (record_goes_on)
        return blocks_left(log) == 0;
    return frame->address + frame_blocks(frame) == segment_end(log->owner.volume, frame->address);
}

/* Returns how many segments it took. */
static uint64_t stage_record(struct log *log, const uint8_t *record, size_t length)
{
    uint64_t taken = 0;

    for (size_t done = 0; done < length;) {
        struct frame *frame;
        bool leave_segment;

        if (!log->open)
            open_frame(log);
        frame = &log->open->frame;
        if (done == 0)
            frame->flags |= FRAME_RECORD_START;
        done += fill_with_record(log, record + done, length - done);
        if (done == length)
            frame->flags |= FRAME_RECORD_END;
        leave_segment = must_leave_segment(log, done < length);
        log->last_record = frame->sequence;
        close_frame(log, leave_segment);
        taken += leave_segment;
    }
    return taken;
}

/* An upper bound on the new segments that a record needs. */
static uint64_t segments_for_record(const struct log *log, size_t length)
{
    const struct staged *open = log->open;
    uint64_t room = blocks_left(log) * RECORD_PER_BLOCK;

    if (open)
        room += BLOCK - frame_record_offset(&open->frame);
    if (length <= room)
        return 0;
    return divide_up(length - room,
                     (log->owner.volume->super.segment_blocks - 1) * RECORD_PER_BLOCK);
}

int log_add_record(struct log *log, const uint8_t *record, size_t length)
{
    uint64_t segments = segments_for_record(log, length);
    uint64_t frames = 1 + segments + length / (FRAME_BLOCKS_MAX * RECORD_PER_BLOCK);
    int rc;

    if (!segments_promise(log->owner.segments, segments, FLOOR_RECORDS))
        return NO_ROOM;
    rc = log_stock(log, (unsigned)frames);
    if (rc == 0)
        segments -= stage_record(log, record, length);
    segments_give_back(log->owner.segments, segments);
    return rc;
}
