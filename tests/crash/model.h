/*
 * What a filesystem may hold after a crash, given what it was told and what it acknowledged.
 *
 * - The names are as they were after one of the operations, no earlier than the last sync.
 * - Each page of a file, and its size, is as it was at some time since it was last synced.
 * - If a rename over another file survives, it counts as a sync of the file that moved.
 * - An atomic file is, whole, its last acknowledged commit or a later one.
 * - Each snapshot is exactly its picture. Only one that is coming or going may be there or not.
 * - A rollback has done all of its work or none.
 *
 * The model has a fixed set of places for names: slots, half in the root and half in one directory.
 * It owns all that it returns, until model_clear. Not thread-safe.
 */
#ifndef TESTS_CRASH_MODEL_H
#define TESTS_CRASH_MODEL_H

#include "fs/fs.h"

#define MODEL_SLOTS 24
#define MODEL_PAGES 384 /* in a file */
#define MODEL_FILE_SIZE (MODEL_PAGES * FS_PAGE_SIZE)
#define MODEL_DIRECTORY "directory"
#define MODEL_SNAPSHOTS 6 /* which have the names of the first slots */

/* The contents of a file at one time. Bytes past the size are zeros. */
struct version {
    const struct version *older;
    uint64_t time;
    uint64_t size;
    const uint8_t *pages[MODEL_PAGES]; /* NULL for zeros */
};

struct model_file {
    struct model_file *next;
    uint64_t ino;
    mode_t type;
    bool atomic;
    bool begun;                    /* it is in a transaction, without the flag */
    struct fs_file *handle;        /* the workload's, if it has the file open */
    const struct version *visible; /* what a read gives now */
    const struct version *history; /* what may be durable, newest first */
    uint64_t size_synced;          /* the times of the oldest versions that are still allowed */
    uint64_t page_synced[MODEL_PAGES];
};

struct model_entry {
    struct model_file *file; /* NULL if the slot is free */
    uint64_t tag;            /* the file's extended attribute, or 0 */
};

struct names {
    const struct names *older;
    uint64_t time;
    const struct model_file *moved; /* over another file, by the change that made these names */
    struct model_entry slots[MODEL_SLOTS];
};

/* What a snapshot holds. It never changes. */
struct picture {
    const struct names *names;
    const struct version *contents[MODEL_SLOTS];
    bool atomic[MODEL_SLOTS];
};

struct model_stream {
    const struct picture *picture; /* NULL if there is no stream */
    const struct picture *base;    /* or NULL */
    const uint8_t *bytes;
    size_t length;
};

struct model_snapshot {
    const struct picture *picture; /* NULL if the name is free */
    bool in_doubt;                 /* it may be absent */
    bool received;
    uint64_t line;
    uint64_t time;
    struct model_stream sent; /* the last stream of this name, which outlives the snapshot */
};

/* model_start makes it ready. */
struct model {
    uint64_t time;
    uint64_t directory; /* the inode of MODEL_DIRECTORY */
    const struct names *names;
    uint64_t names_synced;
    struct model_file *files;
    struct model_snapshot snapshots[MODEL_SNAPSHOTS];
    uint64_t live_line;
    const struct model_snapshot *rolling_back; /* the aim of a rollback that may have been done */
    struct allocation *allocations;
};

void model_start(struct model *model, uint64_t directory);
void model_clear(struct model *model);

void *model_allocate(struct model *model, size_t size); /* zeros */

uint64_t model_parent(const struct model *model, unsigned slot);
const char *model_name(unsigned slot);

/* Begins a change: returns a copy of the newest names, which takes their place. */
struct names *model_change_names(struct model *model);

struct model_file *model_add_file(struct model *model, uint64_t ino, mode_t type);

/* Begins a change: returns a copy of the file's visible contents, which takes their place. */
struct version *model_change_file(struct model *model, struct model_file *file);

/* With NULL `data`, writes zeros. Neither changes the size. */
void version_write(struct model *model, struct version *version, const uint8_t *data,
                   uint64_t length, uint64_t offset);
void version_read(const struct version *version, uint8_t *data, uint64_t length, uint64_t offset);

/* Lets the visible contents of a file in a transaction become durable. */
void model_commit(struct model *model, struct model_file *file);

/* What a snapshot would hold now. */
const struct picture *model_take_picture(struct model *model);

/* Whether `snapshot` exists, and a rollback to `aim` would delete it. */
bool model_is_later(const struct model_snapshot *snapshot, const struct model_snapshot *aim);

/* Says that the rollback has been done, durably. */
void model_roll_back(struct model *model);

/* These say that a sync was acknowledged. */
void model_synced_names(struct model *model);
void model_synced_pages(struct model_file *file, uint64_t offset, uint64_t length);
void model_synced_all(struct model *model);

#endif
