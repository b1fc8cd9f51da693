/* What the files of the index share. */
#ifndef JOURNAL_INDEX_INDEX_PRIVATE_H
#define JOURNAL_INDEX_INDEX_PRIVATE_H

#include "journal/index/tree.h"

#include <lmdb.h>
#include <pthread.h>
#include <stdatomic.h>

#define INDEX_READERS 4
#define REGION_SLOTS 4096

#define BATCH_BYTES (4 * MIB)

/* The top node of a tree. */
struct root {
    unsigned depth; /* 0 if there are no rows, and 1 if it is a leaf */
    uint64_t digest;
    struct journal_key name;
};

struct reader {
    pthread_mutex_t lock;
    MDB_txn *txn;
    MDB_cursor *cursor;
    bool usable;

    /* Of a tree. */
    struct root root;      /* in the snapshot that `txn` reads */
    struct recall *recall; /* nodes that it has verified; made when first needed */
};

struct index {
    MDB_env *env;
    MDB_dbi dbi;
    int fd; /* our own, so that it outlasts `env` */
    _Atomic uint64_t page_size;
    bool nameless; /* its file ends with it, so nothing is flushed */
    bool faulted;  /* LMDB was left in mid-call, and cannot be closed */

    pthread_mutex_t write_lock;   /* before the readers' locks; guards this group */
    struct checkpoint checkpoint; /* of a flat one */
    struct root root;             /* the rest is for a tree */
    bool has_head;
    struct link whole;      /* as in its head */
    struct edition edition; /* what a rebuild would be made from */
    struct tree_source source;
    atomic_bool past_healing; /* the archive of `edition` is damaged too */

    bool is_tree;
    atomic_uint rebuilds;

    /* Written with every lock held. */
    uint64_t map_size;
    void *map;     /* NULL if it is small, or could not be found */
    bool unmapped; /* a new map could not be made */

    struct reader readers[INDEX_READERS];

    pthread_mutex_t grow_lock; /* after the readers' locks */
    _Atomic uint64_t size;
    _Atomic uint64_t used;

    /* An estimate of how much of the map is resident. */
    atomic_bool touched[REGION_SLOTS];
    atomic_uint regions;
};

/* Opens the file with LMDB, and reads no row. -EBADMSG if it is missing or damaged. */
int index_attach(const char *path, bool read_only, struct index **result, struct error *error);

/* The same for an empty file, which becomes a database of at least `size` bytes. */
int index_attach_empty(const char *path, uint64_t size, struct index **result);

/* The same for a new file in $TMPDIR, or /var/tmp, whose name is removed at once. */
int index_attach_nameless(struct index **result);

/*
 * With every lock held: the first ends LMDB's use of the file, after which lookups fail. The second
 * goes on with the file of `other`, which it frees.
 */
void index_detach(struct index *index);
int index_adopt(struct index *index, struct index *other);

/* Locks a reader that is free, or else waits for one. */
struct reader *index_lock_reader(struct index *index);

/* index_get and index_seek, for each layout. */
int flat_get(struct index *index, struct journal_row *row);
int flat_seek(struct index *index, const struct query *query, struct journal_row *row);
int tree_get(struct index *index, struct journal_row *row);
int tree_seek(struct index *index, const struct query *query, struct journal_row *row);

struct batch {
    struct index *index;
    const struct entry *next; /* the first change that is not yet stored */
    uint64_t budget;          /* bytes of pages that it may copy */

    /* Stores changes until the budget is spent. It runs under the guard, and gives LMDB's code. */
    int (*write)(struct batch *batch);
    void (*committed)(struct batch *batch);
    void *context;

    struct screen *screen; /* NULL for a file that is being filled */
    MDB_txn *txn;
    MDB_cursor *cursor;
    uint64_t spent;
    uintptr_t last_page;
};

/* Runs batches like `plan` until every change is stored. The caller holds the write lock. */
int batches_write(struct batch *plan, bool atomic);

/*
 * Check the pages that LMDB is about to trust (screen.h), and give its codes. The first is due
 * before a put, and before a lookup too: LMDB starts its next search where the cursor was left.
 */
int batch_screen(struct batch *batch, const MDB_val *key);
int batch_screen_delete(struct batch *batch, const MDB_val *key);

/* Notes that the batch will change the page at `address`. */
void batch_charge(struct batch *batch, const void *address);

/* An LMDB result, or GUARD_FAULT, as a negative errno. */
int index_errno(int code);

/* Moves a locked reader to the newest snapshot. */
void reader_renew(struct reader *reader);

/* Moves every reader there, on a new map if the file has grown. The caller holds the write lock. */
int index_refresh(struct index *index);

/* Sets `map`, after a new one is made. The caller holds every lock. */
void index_locate_map(struct index *index);

/*
 * Notes that the map was read at `address`, and drops its pages from memory if too many have been.
 * The caller holds the write lock or a reader's.
 */
void index_touch(struct index *index, const void *address);

#endif
