#include "tests/support/leaks.h"

#include "fs/history/prune.h"
#include "fs/snapshot/snapshot.h"

#include <errno.h>
#include <inttypes.h>

static int refuse_difference(void *, const struct journal_key *, const struct journal_row *,
                             const struct journal_row *)
{
    return -EPROTO;
}

static int check_tip(struct history *history, uint32_t line, struct error *error)
{
    struct scene tip = scene_of_tip(history, line);
    struct scene newest = {0};

    for (struct snapshot each = {0}; history_next(history, each.serial, &each) == 0;) {
        if (each.line == line)
            newest = scene_of_snapshot(history, &each);
    }
    int rc = scene_compare(newest.history ? &newest : NULL, &tip, refuse_difference, NULL);
    return rc < 0 ? error_set(error, rc, "line %" PRIu32 " has rows of no snapshot", line) : 0;
}

static int check_finished(struct history *history, struct error *error)
{
    int rc = 0;

    if (history->lineage.rolling_back)
        return error_set(error, -EPROTO, "a rollback is unfinished");
    for (size_t i = 0; i < history->snapshots.count; i++) {
        if (history->snapshots.items[i].deleted)
            return error_set(error, -EPROTO, "a delete is unfinished");
    }
    for (uint32_t line = 0; rc == 0 && history_next_line(history, line, &line) == 0; line++) {
        if (line != history->lineage.live_line)
            rc = check_tip(history, line, error);
    }
    return rc;
}

struct emptying {
    struct fs *fs;
    uint64_t directory;
};

static int empty_directory(struct fs *fs, uint64_t directory);

static int remove_entry(void *context, const struct fs_entry *entry)
{
    const struct emptying *from = context;
    int rc;

    if (strcmp(entry->name, ".") == 0 || strcmp(entry->name, "..") == 0)
        return 0;
    if (!S_ISDIR(entry->type))
        rc = fs_unlink(from->fs, from->directory, entry->name);
    else if ((rc = empty_directory(from->fs, entry->ino)) == 0)
        rc = fs_rmdir(from->fs, from->directory, entry->name);
    fs_forget(from->fs, entry->ino);
    return rc;
}

static int empty_directory(struct fs *fs, uint64_t directory)
{
    return fs_readdir(fs, directory, 0, remove_entry, &(struct emptying){fs, directory});
}

/* What stays is the lineage, and the rows of the live root. */
static int refuse_row(void *context, const struct journal_row *row)
{
    const struct history *history = context;
    struct journal_key key;

    key_lineage(&key);
    if (row->key.length == key.length && memcmp(row->key.bytes, key.bytes, key.length) == 0)
        return 0;
    key_file(&key, FS_ROOT_INO, ROW_INODE);
    key_set_top(&key, history->lineage.live_line);
    return memcmp(row->key.bytes, key.bytes, KEY_INODE_PREFIX) == 0 ? 0 : row->key.bytes[0];
}

static int check_empty(struct fs *fs, struct error *error)
{
    struct journal_space space;
    struct journal_key first;

    key_orphan(&first, 0);
    int rc = journal_scan(fs_journal(fs), &first, 0, refuse_row, fs_history(fs));
    if (rc != 0)
        return error_set(error, -EPROTO, "a row of table %d has leaked", rc);
    journal_get_space(fs_journal(fs), &space);
    if (space.live || space.held)
        return error_set(error, -EPROTO, "%" PRIu64 " pages and %" PRIu64 " held ones have leaked",
                         space.live, space.held);
    return 0;
}

int leaks_find(void *, struct fs *fs, struct error *error)
{
    struct snapshot oldest;
    int rc = check_finished(fs_history(fs), error);

    while (rc == 0 && history_next(fs_history(fs), 0, &oldest) == 0)
        rc = snapshot_delete(fs, oldest.name, false, error);
    if (rc < 0)
        return rc;
    rc = empty_directory(fs, FS_ROOT_INO);
    if (rc == 0)
        rc = fs_sync(fs);
    return rc < 0 ? error_errno(error, rc, "deleting the files") : check_empty(fs, error);
}
