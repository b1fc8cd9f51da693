/*
 * A volume's directory, its lock, its log and the fixed blocks there. Nothing here needs the index.
 */
#ifndef JOURNAL_DISK_VOLUME_H
#define JOURNAL_DISK_VOLUME_H

#include "journal/disk/device.h"
#include "journal/format/format.h"

struct volume {
    int directory; /* holds the lock */
    struct device device;
    /* Absolute. The file may be missing; after a read-only open, so may its directory. */
    char *index_path;
    struct superblock super; /* only `blocks`, `incompatible` and `generation` ever change */
    bool copy_damaged;       /* one superblock is */
    bool copies_differ;      /* that, or a crash while the log grew left one of them old */
};

/* Opens a directory and locks it. Returns the descriptor. */
int volume_lock(const char *path, bool shared, unsigned wait_ms, struct error *error);

/* Locks the volume, opens its log and reads the superblock. Writes nothing. */
int volume_open(struct volume *volume, const char *path, const struct journal_options *options,
                struct error *error);
void volume_close(struct volume *volume);

/* Stores both copies of a superblock durably, one after the other. */
int volume_write_superblocks(const struct device *device, const struct superblock *super);

/* Reads the newer seal, and says which copy it is. -EBADMSG if neither is sound. */
int volume_read_seal(const struct volume *volume, struct seal *seal, unsigned *copy);

/* Sets `index_path` for the volume at `path`. volume_open does so itself. */
int volume_place_index(struct volume *volume, const char *path, struct error *error);

/* Adds what the user should do to a message that says what is wrong. Returns -EBADMSG. */
int volume_damaged(struct error *error);

/* Fills a buffer with random bytes. */
int random_bytes(void *buffer, size_t length);

static inline uint64_t segment_of(const struct volume *volume, uint64_t address)
{
    return (address - FIRST_SEGMENT) / volume->super.segment_blocks;
}

static inline uint64_t segment_start(const struct volume *volume, uint64_t segment)
{
    return FIRST_SEGMENT + segment * volume->super.segment_blocks;
}

/* The address just past the segment that holds `address`. */
static inline uint64_t segment_end(const struct volume *volume, uint64_t address)
{
    return segment_start(volume, segment_of(volume, address) + 1);
}

/* Whether a chunk ends in the segment where it starts. Only a damaged row says otherwise. */
static inline bool chunk_fits_segment(const struct volume *volume,
                                      const struct journal_chunk_info *chunk)
{
    return chunk->address + journal_chunk_blocks(chunk) <= segment_end(volume, chunk->address);
}

#endif
