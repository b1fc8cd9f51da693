/* What the files of the index share. */
#ifndef JOURNAL_INDEX_INDEX_PRIVATE_H
#define JOURNAL_INDEX_INDEX_PRIVATE_H

#include "journal/index/index.h"

#include <lmdb.h>
#include <pthread.h>
#include <stdatomic.h>

#define INDEX_READERS 4
#define REGION_SLOTS 4096

struct reader {
    pthread_mutex_t lock;
    MDB_txn *txn;
    MDB_cursor *cursor;
    bool usable;
};

struct index {
    MDB_env *env;
    MDB_dbi dbi;
    int fd;
    uint64_t page_size;
    bool faulted; /* LMDB was left in mid-call, and cannot be closed */

    pthread_mutex_t write_lock; /* before the readers' locks; guards the checkpoint */
    struct checkpoint checkpoint;

    /* Written with every lock held. */
    uint64_t map_size;
    void *map;     /* NULL if it is small, or could not be found */
    bool unmapped; /* a new map could not be made */

    struct reader readers[INDEX_READERS];

    pthread_mutex_t grow_lock; /* a leaf */
    _Atomic uint64_t size;
    _Atomic uint64_t used;

    /* An estimate of how much of the map is resident. */
    atomic_bool touched[REGION_SLOTS];
    atomic_uint regions;
};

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
