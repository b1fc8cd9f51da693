/*
 * A volume's locks, its log and the fixed blocks there. Nothing here reads the index.
 *
 * A volume is a directory that holds its log, or a block device that is one. An open locks the
 * directory, as every release does, and the log and the index themselves, which other names may
 * lead to.
 */
#ifndef JOURNAL_DISK_VOLUME_H
#define JOURNAL_DISK_VOLUME_H

#include "journal/disk/device.h"
#include "journal/format/format.h"

struct volume {
    int directory;  /* locked; -1 for a volume that is a block device */
    char *log_path; /* absolute */
    struct device device;
    /* Absolute. The file may be missing; after a read-only open, so may its directory. */
    char *index_path;
    int index_lock;          /* index_home.h; or -1 */
    int index_file;          /* open only to be locked; or -1 */
    struct superblock super; /* only `blocks`, `incompatible` and `generation` ever change */
    bool copy_damaged;       /* one superblock is */
    bool copies_differ;      /* that, or a crash while the log grew left one of them old */
};

#define VOLUME_CLOSED {.directory = -1, .index_lock = -1, .index_file = -1, .device = DEVICE_CLOSED}

/* Starts an open: finds the log's path, and locks the directory if there is one. */
int volume_find(struct volume *volume, const char *path, const struct journal_options *options,
                struct error *error);

/* Opens the log, at its path, waiting for another open to end. */
int volume_open_log(struct volume *volume, const struct journal_options *options,
                    struct error *error);

/* Reads the superblock from the open log. */
int volume_read_superblock(struct volume *volume, struct error *error);

/* Sets `index_path`, from the superblock. */
int volume_place_index(struct volume *volume, const struct journal_options *options,
                       struct error *error);

/* Locks the file that is at `index_path`, if any. Call it again once that may be a new one. */
int volume_lock_index(struct volume *volume, const struct journal_options *options,
                      struct error *error);

/* -EBUSY if any other open has the volume, after `wait_ms`. */
int volume_check_unused(const char *path, unsigned wait_ms, struct error *error);

/* The first five in turn. Writes no byte of the volume. */
int volume_open(struct volume *volume, const char *path, const struct journal_options *options,
                struct error *error);
void volume_close(struct volume *volume);

/*
 * Makes sure that all of the log and of the index can be written (allocation.h). It may replace
 * either file, so call it before the index is opened.
 */
int volume_secure_space(struct volume *volume, const struct journal_options *options,
                        struct error *error);

/* Stores both copies of a superblock durably, one after the other. */
int volume_write_superblocks(const struct device *device, const struct superblock *super);

/* Reads the newer seal, and says which copy it is. -EBADMSG if neither is sound. */
int volume_read_seal(const struct volume *volume, struct seal *seal, unsigned *copy);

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
