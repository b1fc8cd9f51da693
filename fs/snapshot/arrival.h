/*
 * An *arrival* is a snapshot that is being received: a tip that nobody sees, and that becomes a
 * snapshot at the end or else is taken back, here or by the next mount. A volume has one at a time.
 *
 * Between the calls, the caller changes `tip` through scene_put, scene_delete and extent maps, in
 * updates of the filesystem (fs/core/update.h) with JOURNAL_NEW. Nothing here checks that the rows
 * make a sound tree. The calls may be made on different threads, with no lock held.
 */
#ifndef FS_SNAPSHOT_ARRIVAL_H
#define FS_SNAPSHOT_ARRIVAL_H

#include "fs/snapshot/snapshot.h"

struct arrival {
    struct fs *fs;
    struct snapshot snapshot; /* to be */
    struct scene tip;         /* at first it equals the base, or is empty */
    struct scene base;        /* its `history` is NULL if there is none */
};

/*
 * `coming` gives the name, id, time and next_ino. `base_id` may be NULL. On top of the newest
 * snapshot of a line that is not live it costs nothing; any other base has its rows copied, and its
 * pages shared. Errors are those of snapshot_create; -EBUSY if another is under way; -ENOENT if the
 * volume lacks the base; and -EINVAL for a next_ino that is out of range.
 */
int arrival_begin(struct fs *fs, const struct snapshot *coming, const uint8_t *base_id,
                  struct arrival *arrival, struct error *error);

/* Makes the snapshot appear, durably. If that fails it does as arrival_abort. */
int arrival_finish(struct arrival *arrival, struct error *error);

/* Takes all of it back. What that fails to free, the next mount does. */
void arrival_abort(struct arrival *arrival);

/* The `owner` for the chunks of an arriving file, so that salvage takes them for no live one's. */
static inline uint64_t arrival_owner(const struct arrival *arrival, uint64_t ino)
{
    return (uint64_t)arrival->tip.line << INO_BITS | ino;
}

#endif
