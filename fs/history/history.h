/*
 * Snapshots, as rows. Nothing here knows of inodes in memory, so the checker can use it too.
 *
 * A *line* is one line of descent of a directory tree. One is live; each of the others was
 * received, or was live before a rollback. Its *tip* is its present rows, in the FILE table. A
 * snapshot is a row of the catalogue, and copies nothing. Instead the first change to a row of the
 * tip after its line's newest snapshot saves the old state, as a *past row* with that snapshot's
 * serial.
 *
 *   H1  A snapshot sees a key as the first past row at or after its serial has it, and with none as
 *       the tip has it. It sees no inode from its `next_ino` on, so those need no past rows.
 *   H2  Each past row has one CHANGED row, and its serial is that of a snapshot of its line.
 *   H3  Each DATA extent, past or not, has references of its own. Only the live tip holds pages.
 *   H4  A tip that is not live equals its line's newest snapshot, and is empty if there is none.
 *       A receive, a delete or a crash breaks that until history_prune.
 *   H5  No snapshot shows a truncation half done. An inode that has no links is not part of it.
 *
 * Locking: the catalogue and the past rows change only in an update, and become visible under
 * `lock`. So an update reads them freely, and anyone else takes that lock, which calls here do.
 */
#ifndef FS_HISTORY_HISTORY_H
#define FS_HISTORY_HISTORY_H

#include "fs/format/format_history.h"
#include "util/array.h"

#include <pthread.h>

#define SNAPSHOTS_MAX 10000
#define NO_LINE UINT32_MAX

/* What a change to a tip must keep: the line's newest snapshot. All zeros if it has none. */
struct keeper {
    uint64_t serial;
    uint64_t next_ino;
};

enum entry_change {
    ENTRY_UNCHANGED,
    ENTRY_ADDED,
    ENTRY_DELETED,
    ENTRY_REMOVED,
};

struct history {
    struct journal *journal;
    _Atomic unsigned waiting; /* for the turn */

    pthread_rwlock_t lock;
    struct lineage lineage;           /* its line changes only while nothing else uses the volume */
    ARRAY(struct snapshot) snapshots; /* by serial, with those that are deleted */
    struct keeper live_keeper;
    uint64_t revision; /* rises when the catalogue changes, or past rows move */

    /* Held across each update, until what is in memory has followed it. It guards the rest. */
    pthread_mutex_t turn;
    uint8_t *scratch; /* for one value */
    bool touched;     /* the update has changed past rows or the catalogue */
    bool moved;       /* it has moved past rows to another serial */
    enum entry_change entry_change;
    struct snapshot entry;
};

/* Reads the catalogue. -EBADMSG if a row of it does not decode. Call history_destroy even then. */
int history_load(struct history *history, struct journal *journal);
void history_destroy(struct history *history); /* accepts one that is all zeros */

/* Reads it again, while no other thread is using it. */
int history_reload(struct history *history);

/* ---- Updates. One that changes any FILE row must end here, and not in the journal. ---- */

/* Locks `turn`. */
void history_take_turn(struct history *history);

/* Ends the update if `rc` is 0, and otherwise aborts it. The caller holds `turn`, or is alone. */
int history_end(struct history *history, struct journal_update *update, int rc);

/* As update_work, for those who have no filesystem open. */
typedef int history_work(struct journal_update *update, void *context);
int history_update(struct history *history, enum journal_claim claim, history_work *work,
                   void *context);

/*
 * Adds a snapshot of `snapshot->line`'s tip, and sets its serial. -EEXIST for its name, and -EMLINK
 * past SNAPSHOTS_MAX. The update may change nothing else of the catalogue, and no FILE row after.
 */
int history_add(struct history *history, struct journal_update *update, struct snapshot *snapshot);

/* Marks one as deleted, with the same restriction. -ENOENT if it is already. */
int history_delete(struct history *history, struct journal_update *update, uint64_t serial);

/* Takes a deleted one that has no past rows left out of the catalogue. */
int history_remove(struct history *history, struct journal_update *update, uint64_t serial);

/* Stores the row alone: what is in memory follows at history_reload. */
int history_put_lineage(struct journal_update *update, const struct lineage *lineage);

/* In an update or under `lock`: the newest snapshot of a line that is not deleted and is older than
 * `before`. */
struct keeper history_keeper(const struct history *history, uint32_t line, uint64_t before);

/* ---- Reading the catalogue. Each copies out one that is not deleted, or gives -ENOENT. ---- */

int history_find_name(struct history *history, const char *name, struct snapshot *found);
int history_find_id(struct history *history, const uint8_t *id, struct snapshot *found);
int history_find_number(struct history *history, uint32_t number, struct snapshot *found);

/* The oldest whose serial is above `after`, which may be 0. */
int history_next(struct history *history, uint64_t after, struct snapshot *found);

/* The oldest that is deleted, and still to be pruned. */
int history_find_deleted(struct history *history, struct snapshot *found);

/* Whether it is the live one, or has a snapshot, deleted or not. */
bool history_has_line(struct history *history, uint32_t line);

/* Whether the live line has a snapshot that is new enough to see this inode. */
bool history_sees(struct history *history, uint64_t ino);

/* Inode numbers in memory carry this, from 1 to below SHELF_NUMBER. No two snapshots share one. */
#define SHELF_NUMBER (LINE_LIMIT / 2 - 1)

static inline uint32_t snapshot_number(uint64_t serial)
{
    return (uint32_t)(serial & SHELF_NUMBER);
}

#endif
