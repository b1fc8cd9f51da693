/*
 * The journal's parts, and the rules that hold between them.
 *
 * The log is a chain of frames, which hold chunks and records. A record holds the row changes
 * since the record before. The same changes wait in an overlay until a checkpoint moves them to
 * the index, with the place in the chain where replay must start.
 *
 *   J1  A record is cut between updates, and follows every chunk that it names.
 *   J2  The index gets a change only once the log holds it durably; or else in the same LMDB
 *       batch that starts a new chain (checkpoint_restart), which needs no room in the log.
 *   J3  What the cleaner writes is durable before any row names it.
 *   J4  A segment is reused only when no row, durable or not, names a live page in it, no reader
 *       or unadopted chunk pins it, and the checkpoint is past its frames.
 *   J5  No frame or seal calls a frame durable before a flush has covered it.
 *   J6  Each open for writing starts a new chain, so nothing left by a crash can ever join it.
 *   J7  Live, held and reserved pages never exceed what the cleaner can pack into all the
 *       segments but a few, so it can always free one.
 *
 * In format 2 the index is a cache. A checkpoint first appends the changes to the archive, and then
 * stores the place in the chain in an anchor, which is the commit that J2 gives to LMDB.
 *
 *   J8  The archive has free segments in stock for every change in memory.
 *   J9  The frames of the archive are durable before an anchor names them, and the anchor before
 *       the index has its changes. Its segments are reused only when neither needs them.
 *
 * Each state machine has a check_ function that cites these, and runs in the sanitizer builds.
 *
 * Locks, in order: clean_lock, checkpoint_lock or the update's lock, log.append_lock,
 * rows.apply_lock, rows.lock, the index's own. commits.flush_lock comes after log.append_lock or
 * grow_lock, and handles_lock after log.append_lock or the update's lock. The archive's lock
 * comes before the segments'. The rest are leaves.
 */
#ifndef JOURNAL_CORE_STATE_H
#define JOURNAL_CORE_STATE_H

#include "journal/archive/archive.h"
#include "journal/core/chunk.h"
#include "journal/core/commit.h"
#include "journal/core/space.h"
#include "journal/core/update.h"
#include "journal/disk/volume.h"
#include "journal/index/rows.h"
#include "journal/log/log.h"
#include "journal/log/segments.h"
#include "util/counter.h"
#include "util/worker.h"

#include <errno.h>

struct journal {
    bool read_only;
    bool manual;
    bool repair;
    bool archived; /* the log has an archive, and the index is a tree */
    atomic_int failure;

    struct volume volume;
    struct rows rows;
    struct journal_update update;
    struct space space;
    struct segments segments;
    struct log log;
    struct commits commits;
    struct archive archive;
    _Atomic uint64_t stock_wanted;  /* the price of an update that was told to try again... */
    _Atomic pthread_t stock_wanter; /* ...by this thread */

    pthread_mutex_t checkpoint_lock; /* guards this group, and the frozen overlay's life */
    struct mark frozen_mark;
    bool frozen;
    bool frozen_archived;  /* the archive has it, though perhaps not durably */
    bool restart_owed;     /* a repair has put off the one of the open... */
    uint64_t restart_past; /* ...whose chain must start past this */

    pthread_mutex_t handles_lock;
    TAILQ_HEAD(, journal_chunk) handles;

    pthread_mutex_t clean_lock; /* guards the next two */
    uint64_t cold_segment;      /* or NO_SEGMENT */
    uint64_t cold_used;         /* its blocks that are written */
    atomic_uint clean_waiters;

    pthread_mutex_t trim_lock; /* one trim at a time, and no smaller size meanwhile */
    pthread_mutex_t grow_lock;
    bool shrinking;             /* under grow_lock, which a shrink takes too long to hold */
    pthread_mutex_t super_lock; /* a leaf; with grow_lock, for what changes in the superblock */

    struct worker writer;
    struct worker sealer;
    struct worker checkpointer;
    struct worker cleaner;

    /* What the open found. */
    bool was_clean;
    uint64_t replayed;
    bool index_unusable;         /* a tree was there, and could not be opened */
    struct error log_damage;     /* empty, unless `repair` got past some */
    struct error counter_damage; /* the same, for the totals and the segments' rows */

    struct journal_counters counters; /* through counter_add and counter_raise */
};

/* Makes the journal fail for good, and logs why. Returns -EIO. */
int journal_fail(struct journal *journal, int cause, const char *what);

/* 0, or -EROFS if the journal is read-only or has failed. */
static inline int journal_writable(struct journal *journal)
{
    return journal->read_only || journal->failure ? -EROFS : 0;
}

/* The last one that was stored. For the open, or with checkpoint_lock. */
struct checkpoint journal_stored_checkpoint(struct journal *journal);

/* The superblock, safe from a concurrent change of size. */
struct superblock journal_superblock(struct journal *journal);

/* Counts a caller's wait, which began at `start` by clock_now. */
void count_stall(struct journal *journal, uint64_t start);

#endif
