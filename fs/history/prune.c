#include "fs/history/prune.h"

#include "fs/history/past.h"
#include "fs/history/steps.h"

#include <errno.h>

struct pruning {
    struct history *history;
    uint64_t serial;
    struct keeper heir; /* the snapshot before it */
};

/* Reads the past row that a CHANGED row stands for (H2), into the update's scratch. */
static int load_past(struct history *history, struct journal_update *update,
                     const struct journal_key *changed, struct past *past, struct journal_row *row)
{
    struct journal_key of;
    uint64_t serial;
    int rc = changed_decode(changed, &serial, &of);

    *row = (struct journal_row){.value = history->scratch, .capacity = JOURNAL_VALUE_MAX};
    if (rc == 0)
        rc = past_find(history, update, &of, serial, past, row);
    return rc == -ENOENT || (rc == 0 && past->serial != serial) ? -EBADMSG : rc;
}

/* ---- Deleted snapshots ---- */

/* A past row goes to the heir if that sees it, and is freed if not. */
static int bequeath(struct journal_update *update, void *context, const struct journal_key *changed)
{
    const struct pruning *pruning = context;
    struct history *history = pruning->history;
    struct journal_row row;
    struct past past;
    struct past seen = {};
    int rc = load_past(history, update, changed, &past, &row);

    if (rc)
        return rc;
    if (key_own_ino(&past.of) < pruning->heir.next_ino)
        rc = past_find(history, update, &past.of, pruning->heir.serial, &seen, NULL);
    if (rc || (rc = past_delete(history, update, &past)) != 0)
        return rc;
    if (seen.serial == past.serial) {
        history->moved = true;
        seen.serial = pruning->heir.serial;
        rc = past_put(history, update, &seen, row.value, row.length);
    } else {
        rc = row_reference(update, &past.of, &row, -1);
    }
    if (rc == 0 && seen.serial)
        rc = past_drop_if_idle(history, update, &seen);
    return rc ? rc : (int)row.length;
}

static int remove_entry(struct journal_update *update, void *context)
{
    const struct pruning *pruning = context;

    return history_remove(pruning->history, update, pruning->serial);
}

static struct keeper keeper_now(struct history *history, uint32_t line, uint64_t before)
{
    pthread_rwlock_rdlock(&history->lock);

    struct keeper keeper = history_keeper(history, line, before);

    pthread_rwlock_unlock(&history->lock);
    return keeper;
}

static int prune_snapshot(struct history *history, const struct snapshot *snapshot)
{
    struct pruning pruning = {history, snapshot->serial,
                              keeper_now(history, snapshot->line, snapshot->serial)};
    struct journal_key from;

    key_changed(&from, snapshot->serial, NULL);

    int rc = history_in_steps(history, &from, KEY_SERIAL_PREFIX, bequeath, &pruning);

    return rc ? rc : history_update(history, JOURNAL_REPLACE, remove_entry, &pruning);
}

/* ---- Tips ---- */

static int drop_from_tip(struct journal_update *update, void *context,
                         const struct journal_key *key)
{
    struct history *history = context;
    uint8_t value[EXTENT_ROW_SIZE];
    struct journal_row row = {*key, value, .capacity = sizeof(value)};
    int rc = journal_get(history->journal, update, &row);

    if (rc == 0)
        rc = row_reference(update, key, &row, -1);
    if (rc == 0)
        rc = journal_delete(update, key);
    return rc == -ENOENT ? 0 : rc;
}

/* The past row's references pass to the tip. */
static int restore(struct journal_update *update, void *context, const struct journal_key *changed)
{
    struct history *history = context;
    struct journal_row row;
    struct past past;
    int rc = load_past(history, update, changed, &past, &row);

    if (rc == 0)
        rc = drop_from_tip(update, history, &past.of);
    if (rc == 0 && past.existed)
        rc = journal_put(update, &past.of, row.value, row.length);
    if (rc == 0)
        rc = past_delete(history, update, &past);
    return rc ? rc : (int)row.length;
}

int history_revert(struct history *history, uint32_t line)
{
    struct keeper keeper = keeper_now(history, line, UINT64_MAX);
    struct journal_key from;
    int rc = 0;

    key_file(&from, keeper.next_ino, ROW_INODE);
    key_set_top(&from, line);
    if (keeper.next_ino < INO_LIMIT)
        rc = history_in_steps(history, &from, KEY_LINE_PREFIX, drop_from_tip, history);
    if (rc || keeper.serial == 0)
        return rc;
    key_changed(&from, keeper.serial, NULL);
    return history_in_steps(history, &from, KEY_SERIAL_PREFIX, restore, history);
}

int history_next_line(struct history *history, uint32_t from, uint32_t *line)
{
    struct journal_row row = {};

    if (from >= LINE_LIMIT)
        return -ENOENT;
    key_file(&row.key, (uint64_t)from << INO_BITS, ROW_INODE);

    int rc = journal_seek(history->journal, NULL, 1, &row);

    *line = key_top(&row.key);
    return rc == 0 && *line < from ? -EBADMSG : rc;
}

/* Oldest first, so that each past row moves once. */
static int prune_deleted(struct history *history)
{
    struct snapshot snapshot;
    int rc = 0;

    while (rc == 0 && history_find_deleted(history, &snapshot) == 0)
        rc = prune_snapshot(history, &snapshot);
    return rc;
}

int history_prune(struct history *history, uint32_t spared)
{
    if (!journal_has_feature(history->journal, JOURNAL_FEATURE_SNAPSHOTS))
        return 0;

    int rc = prune_deleted(history);

    for (uint32_t line = 0; rc == 0; line++) {
        rc = history_next_line(history, line, &line);
        if (rc == -ENOENT)
            return 0;
        if (rc == 0 && line != history->lineage.live_line && line != spared)
            rc = history_revert(history, line);
    }
    return rc;
}
