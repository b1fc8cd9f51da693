/*
 * Making the log smaller, in four steps: lower the capacity, empty the segments past the new end,
 * store the superblocks, and cut the file. A crash before the third leaves the volume its old
 * size. One after it leaves a file that is longer than the log, which does no harm.
 */
#include "journal/core/state.h"
#include "journal/core/vacate.h"
#include "journal/lifecycle/grow.h"
#include "util/macros.h"

#include <inttypes.h>

/* As many as the smallest volume has. The cleaner needs them, however large each is. */
#define SEGMENTS_LEAST ((JOURNAL_MIN_SIZE / BLOCK - FIRST_SEGMENT) / SEGMENT_BLOCKS_MIN)

static uint64_t fewest_blocks(const struct superblock *super)
{
    return max_u64(JOURNAL_MIN_SIZE / BLOCK,
                   FIRST_SEGMENT + SEGMENTS_LEAST * super->segment_blocks);
}

uint64_t journal_least_size(struct journal *journal)
{
    struct superblock super = journal_superblock(journal);
    uint64_t size = super.blocks * BLOCK;
    uint64_t low = divide_up(fewest_blocks(&super) * BLOCK, MIB);
    uint64_t high = divide_up(size, MIB);

    while (low < high) {
        uint64_t middle = low + (high - low) / 2;

        super.blocks = middle * MIB / BLOCK;
        if (space_would_fit(&journal->space, &super))
            high = middle;
        else
            low = middle + 1;
    }
    return min_u64(low * MIB, size);
}

static int refuse(struct journal *journal, int rc, const char *cause, struct error *error)
{
    uint64_t least = journal_least_size(journal);

    if (least == journal_superblock(journal).blocks * BLOCK)
        return error_set(error, rc, "%s: it is as small as it can get", cause);
    return error_set(error, rc, "%s: it can shrink to %" PRIu64 " MiB", cause, least / MIB);
}

static int shrink_log(struct journal *journal, uint64_t blocks, struct error *error)
{
    const struct superblock before = journal_superblock(journal);
    struct superblock after = before;
    int rc;

    after.blocks = blocks;
    if (blocks > before.blocks)
        return error_set(error, -EINVAL,
                         "the volume has only %" PRIu64 " bytes; pagerfs grow enlarges it",
                         before.blocks * BLOCK);
    if (blocks == before.blocks)
        return 0;
    if (blocks < fewest_blocks(&before))
        return refuse(journal, -EINVAL, "that is too small for this volume", error);
    if (!space_lower(&journal->space, &after))
        return refuse(journal, -ENOSPC, "the volume holds too much for that size", error);
    rc = vacate_segments(journal, segment_count(&after), error);
    if (rc == 0) {
        pthread_mutex_lock(&journal->trim_lock);
        pthread_mutex_lock(&journal->grow_lock);
        rc = store_log_size(journal, blocks);
        pthread_mutex_unlock(&journal->grow_lock);
        pthread_mutex_unlock(&journal->trim_lock);
        if (rc)
            error_errno(error, rc, "cannot write the superblock");
    }
    if (rc)
        space_resize(&journal->space, &before);
    return rc;
}

static int cut_file(struct journal *journal, uint64_t blocks, struct error *error)
{
    int rc = device_cut(&journal->volume.device, blocks * BLOCK);

    if (rc == 0)
        rc = commit_flush(journal);
    return rc ? error_errno(error, rc, "the volume has shrunk, but its file cannot be cut") : 0;
}

/* Returns what it was. */
static bool set_shrinking(struct journal *journal, bool shrinking)
{
    bool was;

    pthread_mutex_lock(&journal->grow_lock);
    was = journal->shrinking;
    journal->shrinking = shrinking;
    pthread_mutex_unlock(&journal->grow_lock);
    return was;
}

int journal_shrink(struct journal *journal, uint64_t size, struct error *error)
{
    int rc = journal->repair ? -EROFS : journal_writable(journal);

    if (rc)
        return error_errno(error, rc, "cannot shrink the log");
    if (set_shrinking(journal, true))
        return error_set(error, -EBUSY, "the volume is already being shrunk");
    rc = shrink_log(journal, size / BLOCK, error);
    if (rc == 0)
        rc = cut_file(journal, size / BLOCK, error);
    set_shrinking(journal, false);
    return rc;
}
