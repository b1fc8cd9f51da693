#include "fs/history/rollback.h"

#include "fs/history/extent.h"
#include "fs/history/prune.h"
#include "fs/history/steps.h"
#include "util/bytes.h"
#include "util/log.h"

#include <errno.h>
#include <inttypes.h>

struct rollback {
    struct history *history;
    const struct snapshot *snapshot;

    /* While the tip is read. */
    struct scene tip;
    uint64_t ino;
    struct extent held;
    uint64_t pages_unheld;
};

/* The counter never falls, so no inode number is used twice. */
static int raise_counter(struct journal *journal, struct journal_update *update, uint64_t least)
{
    uint8_t value[sizeof(least)];
    struct journal_row row = {.value = value, .capacity = sizeof(value)};

    key_counter(&row.key);

    int rc = journal_get(journal, update, &row);

    if (rc || row.length != sizeof(value))
        return rc && rc != -ENOENT ? rc : -EBADMSG;
    put_le64(value, max_u64(get_le64(value), least));
    return journal_put(update, &row.key, value, sizeof(value));
}

static int mark_begun(struct journal_update *update, void *context)
{
    const struct rollback *rollback = context;
    struct lineage lineage = rollback->history->lineage;
    int rc = raise_counter(rollback->history->journal, update, rollback->snapshot->next_ino);

    lineage.live_line = rollback->snapshot->line;
    lineage.rolling_back = rollback->snapshot->serial;
    return rc ? rc : history_put_lineage(update, &lineage);
}

static int mark_finished(struct journal_update *update, void *context)
{
    const struct rollback *rollback = context;
    struct lineage lineage = rollback->history->lineage;

    lineage.rolling_back = 0;
    return history_put_lineage(update, &lineage);
}

static int mark(struct rollback *rollback, history_work *work)
{
    int rc = history_update(rollback->history, JOURNAL_REPLACE, work, rollback);

    return rc ? rc : history_reload(rollback->history);
}

int rollback_begin(struct history *history, const struct snapshot *snapshot)
{
    return mark(&(struct rollback){history, .snapshot = snapshot}, mark_begun);
}

/* ---- What only the live tip has: orphans, and held pages ---- */

static int delete_row(struct journal_update *update, [[maybe_unused]] void *context,
                      const struct journal_key *key)
{
    return journal_delete(update, key);
}

static int hold_nothing(struct journal_update *update, void *context)
{
    struct journal_space room;

    journal_get_space(context, &room);
    return journal_hold(update, -(int64_t)room.held);
}

static int list_orphan(struct journal_update *update, void *context)
{
    const struct rollback *rollback = context;
    struct journal_key key;

    key_orphan(&key, rollback->ino);
    return journal_put(update, &key, NULL, 0);
}

static int hold(struct journal_update *update, void *context)
{
    const struct rollback *rollback = context;

    return journal_hold(update, (int64_t)extent_pages(&rollback->held));
}

/*
 * The punch gives back a hold that was never taken, so that is put right afterwards. A received
 * extent may be longer than any volume, and then could not be held even for a moment.
 */
static int turn_to_hole(struct journal_update *update, void *context)
{
    struct rollback *rollback = context;
    uint8_t value[INODE_ROW_SIZE];
    struct journal_row row = {.value = value, .capacity = sizeof(value)};
    struct inode_row inode;
    struct extent_map map = {&rollback->tip, update, rollback->ino, &inode};
    struct journal_space before;

    journal_get_space(rollback->history->journal, &before);
    key_file(&row.key, rollback->ino, ROW_INODE);

    int rc = scene_get(&rollback->tip, update, &row);

    if (rc == 0)
        rc = inode_row_decode(&row, &inode);
    if (rc == 0)
        rc = extent_punch(&map, rollback->held.start, rollback->held.end);
    if (rc == 0)
        rc = journal_hold(update, (int64_t)min_u64(before.held, extent_pages(&rollback->held)));
    if (rc)
        return rc;
    inode_row_encode(&inode, value);
    return scene_put(&rollback->tip, update, &row.key, value, sizeof(value));
}

/* The volume may have shrunk, or the snapshot come from a larger one. */
static int hold_if_room(struct rollback *rollback)
{
    int rc = history_update(rollback->history, JOURNAL_NEW, hold, rollback);

    if (rc != -ENOSPC)
        return rc;
    rollback->pages_unheld += extent_pages(&rollback->held);
    return history_update(rollback->history, JOURNAL_REPLACE, turn_to_hole, rollback);
}

/* A row that does not decode is left for fsck. */
static int adopt_row(void *context, const struct journal_row *row)
{
    struct rollback *rollback = context;
    struct inode_row inode;

    if (!key_is_of_file(&row->key))
        return 0;

    enum row_type type = row->key.bytes[KEY_INODE_PREFIX];

    rollback->ino = key_own_ino(&row->key);
    if (type == ROW_INODE && inode_row_decode(row, &inode) == 0 && inode.links == 0)
        return history_update(rollback->history, JOURNAL_REPLACE, list_orphan, rollback);
    if (type == ROW_EXTENT && extent_decode(row, &rollback->held) == 0 &&
        rollback->held.kind == EXTENT_HELD)
        return hold_if_room(rollback);
    return 0;
}

static int adopt_tip(struct rollback *rollback)
{
    struct history *history = rollback->history;
    struct journal_key from;

    key_orphan(&from, 0);

    int rc = history_in_steps(history, &from, 1, delete_row, NULL);

    if (rc == 0)
        rc = history_update(history, JOURNAL_REPLACE, hold_nothing, history->journal);
    key_file(&from, FS_ROOT_INO, ROW_INODE);
    return rc ? rc : scene_scan(&rollback->tip, &from, 1, adopt_row, rollback);
}

int rollback_finish(struct history *history)
{
    uint32_t line = history->lineage.live_line;
    struct rollback rollback = {history, .tip = scene_of_tip(history, line)};

    if (!history->lineage.rolling_back)
        return 0;

    int rc = history_prune(history, NO_LINE);

    if (rc == 0)
        rc = history_revert(history, line);
    if (rc == 0)
        rc = adopt_tip(&rollback);
    if (rc == 0 && rollback.pages_unheld)
        log_line(LOG_WARNING, "no room for %" PRIu64 " pages that fallocate held: they are holes",
                 rollback.pages_unheld);
    return rc ? rc : mark(&rollback, mark_finished);
}
