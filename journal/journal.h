/*
 * Durable storage: an ordered key-value index, chunks of checksummed pages, and the space they use.
 *
 * An update changes rows and chunk references all at once. It is visible as soon as it ends,
 * and durable after the next commit. After a crash the volume holds a prefix of the updates,
 * which includes every one that a commit acknowledged.
 *
 * Errors are negative errno values. Damaged bytes are -EBADMSG. After a failed flush, or a failed
 * write to the index or a superblock, the journal is *failed*: reads go on, changes give -EROFS,
 * and every commit gives -EIO.
 *
 * Locking: every call is thread-safe. Updates run one at a time, and a thread that has one
 * open may only read and use that update. Reads never wait for an update, a commit or a
 * checkpoint. The journal's threads (checkpoints, the cleaner) never call the layer above.
 */
#ifndef JOURNAL_JOURNAL_H
#define JOURNAL_JOURNAL_H

#include "util/error.h"

#include <errno.h>
#include <stddef.h>
#include <stdint.h>

#define JOURNAL_PAGE_SIZE UINT64_C(4096)
#define JOURNAL_CHUNK_PAGES 32      /* the most that a chunk holds */
#define JOURNAL_TINY_MAX 1024       /* bytes of a file that can be kept in a row */
#define JOURNAL_KEY_MAX 300         /* bytes */
#define JOURNAL_VALUE_MAX 65536     /* bytes */
#define JOURNAL_FIRST_USER_KEY 0x10 /* keys whose first byte is lower are the journal's own */
#define JOURNAL_LABEL_MAX 63        /* bytes */
#define JOURNAL_MIN_SIZE (UINT64_C(16) << 20)

struct journal;
struct journal_update;
struct index;         /* journal/index/index.h */
struct device_filter; /* journal/disk/device.h */

/* ---- Volumes ---- */

struct journal_layout {
    uint64_t size;          /* of the log; 0 takes the whole of a block device */
    const char *label;      /* or NULL */
    const char *log_device; /* or NULL, for a file in the volume */
    const uint8_t *uuid;    /* 16 bytes, or NULL for a random one */
    bool force;             /* replace a volume, or a device that holds something */

    const char *index_directory; /* as in struct journal_options */
    unsigned format;             /* its version, or 0 for the newest */
};

/* Makes an empty, durable volume of `path`: a block device, or a directory that may be missing. */
int journal_format(const char *path, const struct journal_layout *layout, struct error *error);

struct journal_options {
    /* Where the index is kept. NULL for the volume's directory, or JOURNAL_INDEX_DIRECTORY. */
    const char *index_directory;

    bool read_only; /* replays into memory, and writes no byte of the volume */
    bool manual;    /* no threads: a call that needs a checkpoint or cleaning does it itself */
    bool repair;    /* for the checker: gets past a damaged log or counters, and appends nothing */
    bool to_grow;   /* only for journal_grow: needs no free segment, and may append nothing */
    unsigned lock_wait_ms; /* how long to wait for another process to let go of the volume */
    const struct device_filter *filter; /* or NULL: lets a test stand before the log's I/O */

    /* Or NULL: the checker's, in place of the volume's index. The open takes it and leaves NULL. */
    struct index **salvaged;

    /* Or NULL. Called, by the open alone, as it rebuilds the index; last with `done` = `total`. */
    void (*progress)(uint64_t done, uint64_t total);
};

/*
 * Locks the volume and recovers it. Only read-only opens share the lock; others meet -EBUSY. The
 * message tells apart a volume that is missing, foreign, newer, damaged or in use.
 */
int journal_open(const char *path, const struct journal_options *options, struct journal **result,
                 struct error *error);

/* Commits, checkpoints, seals and unlocks. Frees the journal even if it returns an error. */
int journal_close(struct journal *journal);

/* Frees the journal and writes nothing more, as if the process had been killed. */
void journal_abandon(struct journal *journal);

/* Waits until no process has the volume open for writing. Returns 0, -ETIMEDOUT or an error. */
int journal_wait_unlocked(const char *path, unsigned timeout_ms);

/* Enlarges the log to `size` bytes, durably. */
int journal_grow(struct journal *journal, uint64_t size, struct error *error);

/*
 * Makes the log smaller, durably, while other calls go on; a crash leaves either size. -ENOSPC if
 * what is stored and reserved does not fit, and -EBUSY if something cannot be moved or another
 * shrink is under way. After those the volume has all of its capacity again.
 */
int journal_shrink(struct journal *journal, uint64_t size, struct error *error);

/* The least size that it would accept now: a whole number of MiB, or the present size. */
uint64_t journal_least_size(struct journal *journal);

/*
 * Converts a volume that is not in use to the newest format; it may be killed at any point. A log
 * that is a file grows if the rows would not otherwise fit.
 */
struct journal_upgraded {
    unsigned from; /* the two versions, which are equal if there was nothing to do */
    unsigned to;
    uint64_t added; /* bytes that the log grew by */
};

int journal_upgrade(const char *path, const struct journal_options *options,
                    struct journal_upgraded *result, struct error *error);

/* What rows may hold that an older release would misread. Such a release refuses the volume. */
enum journal_feature {
    JOURNAL_FEATURE_INODE_FLAGS = 1 << 0,
    JOURNAL_FEATURE_SNAPSHOTS = 1 << 1, /* a reservation then covers their rows too */
};

/* Marks the volume, durably and for good. Call it before the first row that needs it is stored. */
int journal_use_feature(struct journal *journal, enum journal_feature feature);
bool journal_has_feature(struct journal *journal, enum journal_feature feature);

/* 0, or the error that made the journal fail. */
int journal_failure(struct journal *journal);

/*
 * A damaged index can make LMDB fault. This installs handlers for SIGSEGV, SIGBUS and SIGFPE that
 * turn such a fault into -EBADMSG, and pass any other to the handler that was there before.
 */
void journal_catch_faults(void);

/* ---- Reading rows. With an `update` they see its changes too; it may be NULL. ---- */

struct journal_key {
    size_t length;
    uint8_t bytes[JOURNAL_KEY_MAX];
};

struct journal_row {
    struct journal_key key;
    void *value;     /* the caller's buffer */
    size_t capacity; /* its size; a longer value is cut, and `length` tells */
    size_t length;
    size_t packed; /* for the journal: what the value takes in a run */
};

/* Reads the row whose key is `row->key`. -ENOENT if there is none. */
int journal_get(struct journal *journal, struct journal_update *update, struct journal_row *row);

/*
 * Reads the first row at or after `row->key` that shares its first `prefix` bytes, and stores its
 * key there. -ENOENT if there is none. After -EBADMSG the key is that of the damaged row.
 */
int journal_seek(struct journal *journal, struct journal_update *update, size_t prefix,
                 struct journal_row *row);

/* Returns 0 to go on; anything else ends the scan and is its result. */
typedef int journal_visitor(void *context, const struct journal_row *row);

/*
 * Visits, in order, the rows at or after `from` that share its first `prefix` bytes. No lock is
 * held during a visit, so the visitor may call the journal. A row changed meanwhile may be seen in
 * either state.
 */
int journal_scan(struct journal *journal, const struct journal_key *from, size_t prefix,
                 journal_visitor *visit, void *context);

/* ---- Space ---- */

/*
 * Who is asking. Everything has a price against one capacity: live pages, held pages, reserved
 * pages and the bytes of all rows. Past it lies a standing pool, for changes that give back what
 * they take. The cleaner's headroom lies past both.
 */
enum journal_claim {
    JOURNAL_NEW,     /* must fit the capacity */
    JOURNAL_REPLACE, /* overwrites, deletes, and work already reserved: may use the standing pool */
    JOURNAL_SPLIT,   /* a punch, a longer name: the same, but rows that it adds must have room */
};

/*
 * Promises that `pages` more can be appended and indexed, each as a chunk of its own with two small
 * rows of the caller's, whatever then happens to the host's free space. -ENOSPC if not. It waits
 * for no commit or cleaning.
 */
int journal_reserve(struct journal *journal, enum journal_claim claim, uint64_t pages);

/* Ends a reservation. Takes only a leaf lock, and never waits. */
void journal_release(struct journal *journal, uint64_t pages);

struct journal_space {
    uint64_t capacity;    /* all in pages */
    uint64_t available;   /* what a JOURNAL_NEW reservation would be granted now */
    uint64_t replaceable; /* the same for JOURNAL_REPLACE, the host aside */
    uint64_t live;
    uint64_t held;
    uint64_t reserved;
    uint64_t metadata;
    uint64_t standing; /* the standing pool's size: at least 512 pages */
};

void journal_get_space(struct journal *journal, struct journal_space *result);

/* ---- Chunks ---- */

enum journal_chunk_flag {
    JOURNAL_COMPRESS = 1 << 0, /* store it compressed if that saves a page */
    JOURNAL_SWAP = 1 << 1,     /* uncommitted data of its owner: salvage skips it */
    JOURNAL_TINY = 1 << 2,     /* set by the journal: the data is in the chunk's row */
};

struct journal_chunk_spec {
    uint64_t owner; /* whose pages these are, and where: kept in the log for salvage */
    uint64_t first_page;
    unsigned pages; /* 1 to JOURNAL_CHUNK_PAGES */
    unsigned flags;
    unsigned
        tiny_bytes; /* if not 0, a hint: the chunk is a whole file, and is zeros from here on */
};

/* Copies the pages to `buffer`. It must not wait for the journal or call it. */
typedef int journal_filler(void *context, void *buffer);

/* A chunk that is in the log, and that no row names yet. It keeps its segment from reuse. */
struct journal_chunk;

/*
 * Appends a chunk, and checksums the copy. The caller holds a reservation for it, so this never
 * gives -ENOSPC, but it may wait for the cleaner. The bytes may still be in memory on return; if
 * their write fails later, a commit reports it and the next one tries again.
 */
int journal_append(struct journal *journal, const struct journal_chunk_spec *spec,
                   journal_filler *fill, void *context, struct journal_chunk **chunk);

uint64_t journal_chunk_id(const struct journal_chunk *chunk); /* never 0, and never reused */

/* Frees the handle. Call it once for each, after the update that adopted it, if any, ended. */
void journal_chunk_put(struct journal *journal, struct journal_chunk *chunk);

struct journal_read {
    uint64_t chunk;
    unsigned first; /* page within the chunk */
    unsigned count;
    void *const *pages; /* `count` page-aligned buffers; a NULL one is not read */
    uint32_t bad;       /* on return, bit i is set if pages[i] could not be read or verified */
};

/*
 * Reads and verifies referenced pages, joining neighbours in the log into one I/O. The caller keeps
 * them referenced meanwhile. Returns -EBADMSG, -EIO or -ENOMEM if any is bad. Those are zeroed, and
 * the others are still good.
 */
int journal_read(struct journal *journal, struct journal_read *reads, size_t count);

/*
 * Sets bit i of `mask` if dropping one reference to page i of the chunk would free a whole page:
 * it has exactly one, and the chunk is neither compressed nor tiny.
 */
int journal_chunk_exclusive(struct journal *journal, uint64_t id, uint32_t *mask);

/* ---- Updates ---- */

/* Waits for its turn, and for a checkpoint or a commit if too many changes are in memory. */
int journal_begin(struct journal *journal, enum journal_claim claim,
                  struct journal_update **update);

int journal_put(struct journal_update *update, const struct journal_key *key, const void *value,
                size_t length);
int journal_delete(struct journal_update *update, const struct journal_key *key);

/* As journal_put, and quicker, for a key that this update has found to have no row. */
int journal_insert(struct journal_update *update, const struct journal_key *key, const void *value,
                   size_t length);

/* Gives an open JOURNAL_REPLACE update the claim JOURNAL_SPLIT, for rows that it turns out to add.
 */
void journal_tighten(struct journal_update *update);

/* Gives an appended chunk its row, with one reference to each page. */
int journal_adopt(struct journal_update *update, const struct journal_chunk *chunk);

/* Clears a chunk's JOURNAL_SWAP, and names the owner that it now has. */
int journal_unswap(struct journal_update *update, uint64_t id, uint64_t owner);

/*
 * Adds `delta`, 1 or -1, to the references of some of a chunk's pages. A page is freed with its
 * last reference, and the chunk with its last page. -EMLINK if a count would overflow. A freed page
 * cannot come back, even in the same update (-EBADMSG): add references before dropping any.
 */
int journal_reference(struct journal_update *update, uint64_t id, unsigned first, unsigned count,
                      int delta);

/* Changes the number of pages held for later writes. Unlike a reservation, this is stored. */
int journal_hold(struct journal_update *update, int64_t pages);

/*
 * Applies all of the update or, on an error, none; frees it either way. -ENOSPC only for a
 * JOURNAL_NEW one that takes more than it frees, or any but a JOURNAL_REPLACE one that adds rows.
 *
 * A large one can give JOURNAL_AGAIN: make it anew,
 * and that journal_begin first frees the segments for its rows, or gives -ENOSPC.
 */
#define JOURNAL_AGAIN (-ENOBUFS)
int journal_end(struct journal_update *update);
void journal_abort(struct journal_update *update);

/* ---- Durability ---- */

/*
 * On success, every update that ended before the call is durable. It costs one flush, which
 * concurrent callers share, and none if there is nothing new. It may first wait for a flush that is
 * running, and up to 5 ms for other callers.
 */
int journal_commit(struct journal *journal);

/* Commits, and writes the changes in memory to the index. It happens by itself too. */
int journal_checkpoint(struct journal *journal);

/* Empties the segment best worth cleaning. Returns 1, or 0 if none is. It happens by itself too. */
int journal_clean(struct journal *journal);

#endif
