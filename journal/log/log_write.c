/* The queue of staged frames, and their way to the device. */
#include "journal/log/log.h"

#include "util/counter.h"
#include "util/invariant.h"
#include "util/macros.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define SPARES_MAX 4
#define CLOSED_MAX 3 /* appends wait beyond this */

#define SMALL_WRITE_BLOCKS 8
#define SMALL_WRITES_RUN 4
#define ZERO_BLOCKS_MAX 128
#define ZEROS_OFFSET (SMALL_WRITE_BLOCKS * BLOCK) /* in a small frame's buffer */

void log_init(struct log *log, const struct log_owner *owner)
{
    log->owner = *owner;
    pthread_mutex_init(&log->append_lock, NULL);
    pthread_mutex_init(&log->queue_lock, NULL);
    pthread_cond_init(&log->write_done, NULL);
    TAILQ_INIT(&log->queue);
    TAILQ_INIT(&log->spares);
}

static void staged_free(struct staged *staged)
{
    if (staged)
        free(staged->blocks);
    free(staged);
}

void log_destroy(struct log *log)
{
    struct staged *next;

    TAILQ_CONCAT(&log->spares, &log->queue, link);
    for (struct staged *staged = TAILQ_FIRST(&log->spares); staged; staged = next) {
        next = TAILQ_NEXT(staged, link);
        staged_free(staged);
    }
    pthread_mutex_destroy(&log->append_lock);
    pthread_mutex_destroy(&log->queue_lock);
    pthread_cond_destroy(&log->write_done);
}

int log_stock(struct log *log, unsigned count)
{
    size_t blocks = min_u64(FRAME_BLOCKS_MAX, log->owner.volume->super.segment_blocks);
    int rc = 0;

    pthread_mutex_lock(&log->queue_lock);
    while (rc == 0 && log->spare_count < count) {
        struct staged *staged = calloc(1, sizeof(*staged));

        if (staged && (staged->blocks = device_stream_buffer(blocks))) {
            TAILQ_INSERT_TAIL(&log->spares, staged, link);
            log->spare_count++;
        } else {
            staged_free(staged);
            rc = -ENOMEM;
        }
    }
    pthread_mutex_unlock(&log->queue_lock);
    return rc;
}

/*
 * The first write to fallocated space changes the host's own records, which doubles the cost of
 * the flush. In a run of small commits, zeros written ahead pay that once for many. They come from
 * the part of the frame's buffer that a small frame leaves unused.
 */
static void zero_ahead(struct log *log, const struct staged *staged)
{
    const struct volume *volume = log->owner.volume;
    uint64_t end = staged->frame.address + frame_blocks(&staged->frame);
    uint64_t limit = segment_end(volume, staged->frame.address);
    uint64_t blocks = min_u64(limit - end, volume->super.segment_blocks / 8);

    log->small_writes =
        frame_blocks(&staged->frame) <= SMALL_WRITE_BLOCKS ? log->small_writes + 1 : 0;
    if (!staged->fresh || volume->device.block || log->small_writes < SMALL_WRITES_RUN ||
        blocks == 0 || (log->zeroed >= end && log->zeroed <= limit))
        return;
    blocks = min_u64(blocks, ZERO_BLOCKS_MAX);
    log->zeroed = end + blocks;
    memset(staged->blocks + ZEROS_OFFSET, 0, blocks * BLOCK);
    if (device_write(&volume->device, end, staged->blocks + ZEROS_OFFSET, blocks) == 0)
        counter_add(&log->owner.counters->written_bytes, blocks * BLOCK);
}

static int write_frame(struct log *log, const struct staged *staged)
{
    const struct frame *frame = &staged->frame;
    unsigned blocks = frame_blocks(frame);
    int rc;

    if (*log->owner.failure)
        return -EIO;
    rc = device_write(&log->owner.volume->device, frame->address, staged->blocks, blocks);
    if (rc)
        return rc;
    counter_add(&log->owner.counters->written_bytes, blocks * BLOCK);
    counter_add(&log->owner.counters->record_bytes, (blocks - frame->data_blocks) * BLOCK);
    log->unflushed += blocks * BLOCK;
    zero_ahead(log, staged);
    return 0;
}

/* With queue_lock held. A frame is a spare, open, closed, being written, and a spare again. */
static void check_queue(const struct log *log)
{
    const struct staged *staged;
    uint64_t previous = log->durable;
    unsigned queued = 0;
    unsigned spares = 0;

    if (!CHECK_INVARIANTS)
        return;
    TAILQ_FOREACH (staged, &log->queue, link) {
        if (queued++ >= log->closed_count)
            continue;
        /* J1: frames are written in order. J5: none that is still here is called durable. */
        INVARIANT(staged->frame.sequence > previous);
        previous = staged->frame.sequence;
    }
    TAILQ_FOREACH (staged, &log->spares, link)
        spares++;
    INVARIANT(queued == log->closed_count || queued == log->closed_count + 1);
    INVARIANT(spares == log->spare_count);
    INVARIANT(!log->writing || log->closed_count > 0);
}

/*
 * With queue_lock held: writes the first frame, which is closed, or waits for the thread that is.
 */
static int advance_queue(struct log *log)
{
    struct staged *staged = TAILQ_FIRST(&log->queue);
    int rc;

    check_queue(log);
    if (log->writing)
        return -pthread_cond_wait(&log->write_done, &log->queue_lock);
    log->writing = true;
    pthread_mutex_unlock(&log->queue_lock);
    rc = write_frame(log, staged);
    pthread_mutex_lock(&log->queue_lock);
    log->writing = false;
    pthread_cond_broadcast(&log->write_done);
    if (rc)
        return rc;
    TAILQ_REMOVE(&log->queue, staged, link);
    log->closed_count--;
    if (log->spare_count >= SPARES_MAX) {
        staged_free(staged);
        return 0;
    }
    TAILQ_INSERT_HEAD(&log->spares, staged, link);
    log->spare_count++;
    return 0;
}

int log_write(struct log *log, uint64_t sequence)
{
    int rc = 0;

    pthread_mutex_lock(&log->queue_lock);
    while (rc == 0 && log->closed_count && TAILQ_FIRST(&log->queue)->frame.sequence <= sequence)
        rc = advance_queue(log);
    pthread_mutex_unlock(&log->queue_lock);
    return rc;
}

int log_throttle(struct log *log)
{
    int rc = 0;

    if (log->closed_count < CLOSED_MAX)
        return 0;
    pthread_mutex_lock(&log->queue_lock);
    while (rc == 0 && log->closed_count >= CLOSED_MAX)
        rc = advance_queue(log);
    pthread_mutex_unlock(&log->queue_lock);
    return rc;
}

bool log_read_staged(struct log *log, uint64_t address, void *buffer, unsigned blocks)
{
    const struct staged *staged;

    pthread_mutex_lock(&log->queue_lock);
    TAILQ_FOREACH (staged, &log->queue, link)
        if (address > staged->start && address + blocks <= staged->data_end)
            break;
    if (staged)
        memcpy(buffer, staged->blocks + (address - staged->start) * BLOCK, blocks * BLOCK);
    pthread_mutex_unlock(&log->queue_lock);
    return staged != NULL;
}
