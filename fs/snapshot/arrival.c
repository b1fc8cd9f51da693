#include "fs/snapshot/arrival.h"

#include "fs/core/state.h"
#include "fs/core/update.h"
#include "fs/history/past.h"
#include "fs/history/prune.h"
#include "fs/history/steps.h"
#include "fs/snapshot/catalogue.h"

#include <errno.h>

/* ---- A new line that starts as a copy of the base ---- */

struct branching {
    struct arrival *arrival;
    struct journal_key from;
    struct journal_row next; /* where the last try stopped */
    bool done;
};

/* Copies the row, and moves past it; or past its inode, if that is no part of the base (H5). */
static int copy_row(struct update *update, const struct scene *tip, struct journal_row *row)
{
    struct inode_row inode = {.links = 1};
    int rc = key_is_of_file(&row->key) ? 0 : -EBADMSG;

    if (rc == 0 && row->key.bytes[KEY_INODE_PREFIX] == ROW_INODE)
        rc = inode_row_decode(row, &inode);
    if (rc)
        return rc;
    if (inode.links == 0) {
        row->key.bytes[KEY_INODE_PREFIX] = UINT8_MAX;
        return 0;
    }
    rc = row_reference(update->journal, &row->key, row, 1);
    if (rc == 0)
        rc = scene_put(tip, update->journal, &row->key, row->value, row->length);
    file_key_skip(&row->key);
    return rc;
}

static int copy_step(struct update *update, void *context)
{
    struct branching *branching = context;
    struct journal_row *row = &branching->next;
    uint64_t bytes = 0;
    int rc = 0;

    row->key = branching->from;
    for (int count = 0; rc == 0 && count < STEP_ROWS && bytes < STEP_BYTES; count++) {
        rc = scene_seek(&branching->arrival->base, update->journal, 1, row);
        branching->done = rc == -ENOENT;
        bytes += row->length;
        if (rc == 0)
            rc = copy_row(update, &branching->arrival->tip, row);
    }
    return branching->done ? 0 : rc;
}

static int copy_base(struct arrival *arrival)
{
    struct branching branching = {
        .arrival = arrival,
        .next = {.value = malloc(JOURNAL_VALUE_MAX), .capacity = JOURNAL_VALUE_MAX},
    };
    int rc = branching.next.value ? 0 : -ENOMEM;

    key_file(&branching.from, FS_ROOT_INO, ROW_INODE);
    for (; rc == 0 && !branching.done; branching.from = branching.next.key)
        rc = update_run(arrival->fs, JOURNAL_NEW, copy_step, &branching);
    free(branching.next.value);
    return rc;
}

/* ---- Beginning ---- */

/* One that was taken here may have inodes with no links, of which the stream knows nothing. */
static bool can_continue(struct history *history, const struct snapshot *base)
{
    pthread_rwlock_rdlock(&history->lock);

    bool newest = history_keeper(history, base->line, TIP).serial == base->serial;

    pthread_rwlock_unlock(&history->lock);
    return newest && base->received && base->line != history->lineage.live_line;
}

/*
 * There are far more lines than snapshots, and after a prune one with no snapshot is empty. Line 0
 * would give its chunks the owners of live files (arrival_owner).
 */
static uint32_t unused_line(struct history *history)
{
    uint32_t line = 1;

    while (history_has_line(history, line))
        line++;
    return line;
}

static int find_base(struct arrival *arrival, const uint8_t *id, struct snapshot *base,
                     struct error *error)
{
    const char *name = arrival->snapshot.name;

    if (history_find_id(&arrival->fs->history, id, base))
        return error_set(error, -ENOENT, "this volume lacks the snapshot that %s was sent from",
                         name);
    if (arrival->snapshot.next_ino < base->next_ino)
        return error_set(error, -EINVAL, "%s is not a later state of %s", name, base->name);
    arrival->base = scene_of_snapshot(&arrival->fs->history, base);
    return 0;
}

static int claim_line_locked(struct arrival *arrival, const uint8_t *base_id, struct error *error)
{
    struct fs *fs = arrival->fs;
    struct snapshot base = {};

    if (fs->pruning.arriving_line != NO_LINE)
        return error_set(error, -EBUSY, "another stream is being received");

    int rc = base_id ? find_base(arrival, base_id, &base, error) : 0;

    if (rc)
        return rc;
    rc = history_prune(&fs->history, NO_LINE);
    if (rc)
        return catalogue_explain(rc, arrival->snapshot.name, error);

    uint32_t line =
        base_id && can_continue(&fs->history, &base) ? base.line : unused_line(&fs->history);

    arrival->snapshot.line = fs->pruning.arriving_line = line;
    arrival->tip = scene_of_tip(&fs->history, line);
    fs->pruning.arrival_base = base.serial;
    return 0;
}

int arrival_begin(struct fs *fs, const struct snapshot *coming, const uint8_t *base_id,
                  struct arrival *arrival, struct error *error)
{
    *arrival = (struct arrival){.fs = fs, .snapshot = *coming};
    arrival->snapshot.deleted = false;
    arrival->snapshot.received = true;
    if (coming->next_ino <= FS_ROOT_INO || coming->next_ino > INO_LIMIT)
        return error_set(error, -EINVAL, "the snapshot's inode numbers are out of range");

    int rc = catalogue_prepare(fs, coming->name, error);

    if (rc)
        return rc;
    pthread_mutex_lock(&fs->pruning.lock);
    rc = claim_line_locked(arrival, base_id, error);
    pthread_mutex_unlock(&fs->pruning.lock);
    if (rc || !base_id || arrival->base.line == arrival->tip.line)
        return rc;
    rc = copy_base(arrival);
    if (rc)
        arrival_abort(arrival);
    return catalogue_explain(rc, coming->name, error);
}

/* ---- Ending ---- */

/* After a finish the tip equals its snapshot, so the prune finds nothing. */
static void let_go(struct fs *fs)
{
    pthread_mutex_lock(&fs->pruning.lock);
    fs->pruning.arriving_line = NO_LINE;
    fs->pruning.arrival_base = 0;
    history_prune(&fs->history, NO_LINE);
    pthread_mutex_unlock(&fs->pruning.lock);
}

void arrival_abort(struct arrival *arrival)
{
    let_go(arrival->fs);
    flush_soon(arrival->fs);
    pool_balance(arrival->fs);
}

static int add(struct update *update, void *context)
{
    return history_add(&update->fs->history, update->journal, context);
}

int arrival_finish(struct arrival *arrival, struct error *error)
{
    int rc = update_run(arrival->fs, JOURNAL_NEW, add, &arrival->snapshot);

    if (rc) {
        arrival_abort(arrival);
    } else {
        let_go(arrival->fs);
        rc = journal_commit(arrival->fs->journal);
    }
    return catalogue_explain(rc, arrival->snapshot.name, error);
}
