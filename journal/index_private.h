/* What the files of the index share. */
#ifndef JOURNAL_INDEX_PRIVATE_H
#define JOURNAL_INDEX_PRIVATE_H

#include "journal/index.h"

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
    bool faulted; /* LMDB was left in mid-call, and cannot be closed */

    pthread_mutex_t write_lock; /* before the readers' locks; guards the next three */
    struct checkpoint checkpoint;
    uint64_t map_size;
    bool unmapped; /* a new map could not be made; written with every lock held */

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

/* Notes that the map was read at `address`. */
void index_touch(struct index *index, const void *address);

/* Moves a locked reader to the newest snapshot. */
void reader_renew(struct reader *reader);

/*
 * Moves every reader to the newest snapshot, on a new map if the file has grown or too much of the
 * old one is resident. The caller holds the write lock.
 */
int index_refresh(struct index *index);

/* Bounds the resident part of the map, unless a writer is about to. */
void index_trim(struct index *index);

#endif
