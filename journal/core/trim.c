/* Telling the log's device which segments are free. */
#include "journal/host.h"

#include "journal/core/state.h"
#include "util/macros.h"

#define STEP_BLOCKS (64 * MIB / BLOCK) /* a writer may have to wait for one step */

static_assert(STEP_BLOCKS >= SEGMENT_BLOCKS_MAX, "a step holds a segment");

static bool is_free(struct journal *journal, uint64_t number)
{
    struct segment segment;

    return segments_get(&journal->segments, number, &segment) == 0 &&
           segment.state == JOURNAL_SEGMENT_FREE;
}

/* Passes over any of the segments that has been taken by the time that its turn comes. */
static int discard_run(struct journal *journal, uint64_t first, uint64_t end, uint64_t *trimmed)
{
    const struct volume *volume = &journal->volume;
    uint64_t blocks = volume->super.segment_blocks;
    int rc = 0;

    while (rc == 0 && first < end) {
        uint64_t count = segments_withhold(&journal->segments, first,
                                           min_u64(end - first, STEP_BLOCKS / blocks));

        rc = journal_writable(journal);
        if (rc == 0 && count)
            rc = device_discard(&volume->device, segment_start(volume, first), count * blocks);
        segments_withhold(&journal->segments, 0, 0);
        if (rc == 0)
            *trimmed += count * blocks * BLOCK;
        first += max_u64(count, 1);
    }
    return rc;
}

static int discard_runs(struct journal *journal, uint64_t first, uint64_t end, uint64_t least,
                        uint64_t *trimmed)
{
    int rc = 0;

    for (uint64_t stop = first; rc == 0 && first < end; first = ++stop) {
        while (stop < end && is_free(journal, stop))
            stop++;
        if ((stop - first) * journal->volume.super.segment_blocks * BLOCK >= least)
            rc = discard_run(journal, first, stop, trimmed);
    }
    return rc;
}

static int trim_locked(struct journal *journal, uint64_t start, uint64_t length, uint64_t least,
                       uint64_t *trimmed)
{
    const struct volume *volume = &journal->volume;
    uint64_t size = journal_superblock(journal).blocks * BLOCK;

    if (start >= size || length < BLOCK)
        return -EINVAL;

    uint64_t low = max_u64(divide_up(start, BLOCK), FIRST_SEGMENT);
    uint64_t high = max_u64((start + min_u64(length, size - start)) / BLOCK, FIRST_SEGMENT);

    return discard_runs(journal, divide_up(low - FIRST_SEGMENT, volume->super.segment_blocks),
                        segment_of(volume, high), least, trimmed);
}

int journal_trim(struct journal *journal, uint64_t start, uint64_t length, uint64_t least,
                 uint64_t *trimmed)
{
    int rc = journal->volume.device.block ? journal_writable(journal) : -EOPNOTSUPP;

    *trimmed = 0;
    /* What was deleted a moment ago is free only after this. */
    if (rc == 0)
        rc = journal_checkpoint(journal);
    if (rc)
        return rc;
    pthread_mutex_lock(&journal->trim_lock);
    rc = trim_locked(journal, start, length, least, trimmed);
    pthread_mutex_unlock(&journal->trim_lock);
    return rc;
}
