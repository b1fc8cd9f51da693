/*
 * One copy of a volume, and what a power cut does to it.
 *
 * A disk remembers which of its blocks were touched, so returning it to an earlier image costs only
 * those. Its own I/O must not be recorded: call nothing here while it is watched. A failure of that
 * I/O fails the test.
 */
#ifndef TESTS_CRASH_DISK_H
#define TESTS_CRASH_DISK_H

#include "tests/crash/trace.h"

#include <limits.h>

#define DISK_BLOCK 4096
#define DISK_SECTOR 512
#define DISK_BLOCKS_MAX 65536 /* in each file */

struct disk {
    char path[PATH_MAX];
    int fd[VOLUME_FILES];
    bool bare;   /* it loses its index: a restore empties that, and a cut leaves it */
    bool sparse; /* fallocate only sets the size, which is quicker for a file that is soon cut */
    bool superblock_spoiled; /* by a cut, since the last disk_restore */
    uint8_t touched[VOLUME_FILES][DISK_BLOCKS_MAX];
};

/* The moment of a power cut, and the fate of what was not durable by then. */
struct cut {
    size_t count; /* the events that had begun; the last had not returned, if `within` */
    bool within;
    uint64_t seed;
};

/* Opens the volume at `disk->path`, or makes a copy of `original` there. */
void disk_open(struct disk *disk, const struct disk *original);
void disk_remove(struct disk *disk);

/* Notes that the events have changed this disk, or the one that it will be restored from. */
void disk_touch(struct disk *disk, const struct trace *trace);

/* Copies the touched blocks from `base`, which makes the two equal. */
void disk_restore(struct disk *disk, const struct disk *base);

void disk_empty_index(struct disk *disk);

bool disk_equal(const struct disk *a, const struct disk *b);

/* Carries out every event. */
void disk_replay(struct disk *disk, const struct trace *trace);

/*
 * Carries out the events that were durable at the cut, and any part of the others. A sector of the
 * index is written whole or not at all, as LMDB requires; one of the log may also become noise.
 * Writes land in any order, so each sector may end with any of the values that it was given.
 *
 * Returns a digest of what was chosen. With a NULL `disk` it does only that.
 */
uint64_t disk_cut(struct disk *disk, const struct trace *trace, const struct cut *cut);

#endif
