/* Deleting a snapshot, and finishing with those that a crash left. */
#include "fs/core/state.h"
#include "fs/data/file.h"
#include "fs/history/prune.h"
#include "fs/history/rollback.h"
#include "fs/snapshot/snapshot.h"
#include "util/clock.h"

#include <errno.h>
#include <unistd.h>

#define CLOSE_PATIENCE SECOND /* the kernel reports a close late */

struct deletion {
    struct history *history;
    struct snapshot snapshot;
};

static bool has_open_file(struct fs *fs, const struct snapshot *snapshot)
{
    const struct fs_file *file;

    pthread_mutex_lock(&fs->files_lock);
    LIST_FOREACH (file, &fs->files, link) {
        if (file->inode->scene.serial == snapshot->serial)
            break;
    }
    pthread_mutex_unlock(&fs->files_lock);
    return file != NULL;
}

static bool stays_open(struct fs *fs, const struct snapshot *snapshot)
{
    uint64_t limit = clock_now() + (fs->options.journal.manual ? 0 : CLOSE_PATIENCE);

    while (has_open_file(fs, snapshot)) {
        if (clock_now() >= limit)
            return true;
        usleep(MILLISECOND / MICROSECOND);
    }
    return false;
}

static int mark_deleted(struct journal_update *update, void *context)
{
    const struct deletion *deletion = context;

    return history_delete(deletion->history, update, deletion->snapshot.serial);
}

/* What was done is committed even if the rest failed. */
static int delete_and_prune(struct fs *fs, struct deletion *deletion)
{
    int rc = volume_writable(fs);

    if (rc || (rc = history_update(&fs->history, JOURNAL_REPLACE, mark_deleted, deletion)) != 0)
        return rc;
    rc = history_prune(&fs->history, fs->pruning.arriving_line);
    if (rc == 0)
        rc = orphan_resume(fs);

    int committed = journal_commit(fs->journal);

    pool_balance(fs);
    return rc ? rc : committed;
}

static int delete_locked(struct fs *fs, const char *name, bool force, struct error *error)
{
    struct deletion deletion = {.history = &fs->history};
    int rc = snapshot_find(fs, name, &deletion.snapshot, error);

    if (rc)
        return rc;
    if (deletion.snapshot.serial == fs->pruning.arrival_base)
        return error_set(error, -EBUSY, "a stream is being received on top of snapshot %s", name);
    if (!force && stays_open(fs, &deletion.snapshot))
        return error_set(error, -EBUSY, "a file of snapshot %s is open: close it, or use --force",
                         name);
    rc = delete_and_prune(fs, &deletion);
    if (rc == -EBADMSG)
        return error_set(error, rc, "snapshot %s is damaged: run pagerfs fsck to free it", name);
    return rc ? error_errno(error, rc, "cannot delete snapshot %s", name) : 0;
}

int snapshot_delete(struct fs *fs, const char *name, bool force, struct error *error)
{
    pthread_mutex_lock(&fs->pruning.lock);

    int rc = delete_locked(fs, name, force, error);

    pthread_mutex_unlock(&fs->pruning.lock);
    return rc;
}

int snapshot_recover(struct fs *fs)
{
    struct history *history = &fs->history;
    int rc =
        history->lineage.rolling_back ? rollback_finish(history) : history_prune(history, NO_LINE);

    fs->live = scene_of_live(history);
    return rc;
}
