/* Changing the superblock of a volume in use: making the log larger, and adding features. */
#include "journal/lifecycle/grow.h"

#include "journal/core/state.h"
#include "util/macros.h"

#include <inttypes.h>

static int check_growth(const struct superblock *super, uint64_t size, struct error *error)
{
    uint64_t most = (FIRST_SEGMENT + SEGMENTS_MAX * super->segment_blocks) * BLOCK;

    if (size / BLOCK < super->blocks)
        return error_set(error, -EINVAL,
                         "the volume already has %" PRIu64
                         " bytes; pagerfs shrink makes it smaller",
                         super->blocks * BLOCK);
    if (size > most)
        return error_set(error, -EFBIG, "this volume can grow to at most %" PRIu64 " GiB",
                         most / GIB);
    return 0;
}

/* These flushes may be the ones that hear of a lost write, so they count like a commit's. */
static int store_superblock(struct journal *journal, const struct superblock *super)
{
    int rc;

    pthread_mutex_lock(&journal->commits.flush_lock);
    /* The file's new length must be durable before a superblock claims it. */
    rc = journal->failure ? -EROFS : device_flush(&journal->volume.device);
    if (rc == 0)
        rc = volume_write_superblocks(&journal->volume.device, super);
    if (rc)
        journal_fail(journal, rc, "cannot write the superblock");
    pthread_mutex_unlock(&journal->commits.flush_lock);
    return rc;
}

/* Adds features, or else sets the size. Others may read the field that stays, with no lock. */
static int revise_superblock(struct journal *journal, uint64_t blocks, uint64_t features)
{
    struct superblock super = journal->volume.super;
    int rc;

    super.blocks = blocks;
    super.incompatible |= features;
    super.generation++;
    rc = store_superblock(journal, &super);
    if (rc)
        return rc;
    pthread_mutex_lock(&journal->super_lock);
    if (features)
        journal->volume.super.incompatible = super.incompatible;
    else
        journal->volume.super.blocks = super.blocks;
    journal->volume.super.generation = super.generation;
    pthread_mutex_unlock(&journal->super_lock);
    return 0;
}

int store_log_size(struct journal *journal, uint64_t blocks)
{
    return revise_superblock(journal, blocks, 0);
}

static int grow_locked(struct journal *journal, uint64_t size, struct error *error)
{
    const struct device *device = &journal->volume.device;
    struct superblock super = journal->volume.super;
    int rc = check_growth(&super, size, error);

    if (rc || size / BLOCK == super.blocks)
        return rc;
    super.blocks = size / BLOCK;
    rc = segments_prepare(&journal->segments, segment_count(&super));
    if (rc == 0)
        rc = device_allocate(device, super.blocks * BLOCK);
    if (rc == -ENOSPC && device->block)
        return error_set(error, rc, "the log device is smaller than that");
    if (rc == 0)
        rc = store_log_size(journal, super.blocks);
    if (rc)
        return error_errno(error, rc, "cannot grow the log");
    segments_extend(&journal->segments, segment_count(&super));
    space_resize(&journal->space, &super);
    return 0;
}

int journal_grow(struct journal *journal, uint64_t size, struct error *error)
{
    int rc = journal_writable(journal);

    if (rc)
        return error_errno(error, rc, "cannot grow the log");
    pthread_mutex_lock(&journal->grow_lock);
    rc = journal->shrinking ? error_set(error, -EBUSY, "the volume is being shrunk")
                            : grow_locked(journal, size, error);
    pthread_mutex_unlock(&journal->grow_lock);
    return rc;
}

int journal_use_feature(struct journal *journal, enum journal_feature feature)
{
    int rc = journal_writable(journal);

    if (rc || journal_has_feature(journal, feature))
        return rc;
    pthread_mutex_lock(&journal->grow_lock);
    if (!journal_has_feature(journal, feature))
        rc = revise_superblock(journal, journal->volume.super.blocks, feature);
    if (rc == 0 && feature == JOURNAL_FEATURE_SNAPSHOTS)
        journal->space.has_snapshots = true;
    pthread_mutex_unlock(&journal->grow_lock);
    return rc;
}

bool journal_has_feature(struct journal *journal, enum journal_feature feature)
{
    return journal_superblock(journal).incompatible & feature;
}
