/*
 * Taking a snapshot. The extents are always the last commit of a file that is in a transaction, so
 * it only has to write the ordinary files back, and add one row.
 */
#include "fs/core/row_space.h"
#include "fs/core/state.h"
#include "fs/core/update.h"
#include "fs/data/file.h"
#include "fs/snapshot/catalogue.h"
#include "util/clock.h"

#include <errno.h>
#include <sys/random.h>
#include <unistd.h>

#define TRUNCATION_PATIENCE (60 * SECOND)

static int add(struct update *update, void *context)
{
    struct fs *fs = update->fs;
    struct snapshot *snapshot = context;
    int rc = orphan_find_truncation(fs); /* H5 */

    if (rc != -ENOENT)
        return rc ? rc : -EINPROGRESS;
    snapshot->line = fs->live.line;
    snapshot->next_ino = fs->next_ino;
    snapshot->time = update->now;
    return history_add(&fs->history, update->journal, snapshot);
}

/* Takes a reference to an open file that space_cover_drops has work on, or gives NULL. */
static struct inode *next_uncovered(struct fs *fs)
{
    struct inode *inode = NULL;
    struct fs_file *file;

    pthread_mutex_lock(&fs->files_lock);
    LIST_FOREACH (file, &fs->files, link) {
        if (file->content->drops == DROPS_UNCOVERED) {
            inode = inode_ref(file->inode);
            break;
        }
    }
    pthread_mutex_unlock(&fs->files_lock);
    return inode;
}

/*
 * JOURNAL_NEW admits the row only if every reservation fits the capacity, so none of them counts
 * any longer on what an overwrite gives back.
 */
static int try_adding(struct fs *fs, struct snapshot *snapshot)
{
    int rc = 0;

    pthread_rwlock_wrlock(&fs->pool.sharing);
    for (struct inode *inode; rc == 0 && (inode = next_uncovered(fs)); inode_put(inode))
        rc = space_cover_drops(content_of(inode));
    if (rc == 0)
        rc = update_try(fs, JOURNAL_NEW, add, snapshot);
    pthread_rwlock_unlock(&fs->pool.sharing);
    return rc;
}

static int add_between_truncations(struct fs *fs, struct snapshot *snapshot)
{
    uint64_t limit = clock_now() + TRUNCATION_PATIENCE;
    int rc;

    while ((rc = try_adding(fs, snapshot)) == -EINPROGRESS && clock_now() < limit)
        usleep(MILLISECOND / MICROSECOND);
    return rc;
}

/* A file that is mapped for writing, and the pages that this snapshot has reserved for it. */
struct mapped {
    struct inode *inode;
    uint64_t added;
};

typedef ARRAY(struct mapped) mapped_files;

static int list_mapped(struct fs *fs, mapped_files *list)
{
    struct fs_file *file;

    pthread_mutex_lock(&fs->files_lock);
    LIST_FOREACH (file, &fs->files, link) {
        if (!file->party.mapped)
            continue;

        struct mapped *mapped = ARRAY_ADD(list);

        if (!mapped)
            break;
        mapped->inode = inode_ref(file->inode);
    }
    pthread_mutex_unlock(&fs->files_lock);
    return file ? -ENOMEM : 0;
}

static int reserve_and_add(struct fs *fs, struct snapshot *snapshot)
{
    mapped_files list = {};
    int rc = list_mapped(fs, &list);

    for (size_t i = 0; rc == 0 && i < list.count; i++) {
        int64_t added = space_reserve_copies(content_of(list.items[i].inode));

        if (added < 0)
            rc = (int)added;
        else
            list.items[i].added = (uint64_t)added;
    }
    if (rc == 0)
        rc = add_between_truncations(fs, snapshot);
    for (size_t i = 0; i < list.count; i++) {
        if (rc)
            space_release_copies(content_of(list.items[i].inode), list.items[i].added);
        inode_put(list.items[i].inode);
    }
    free(list.items);
    return rc;
}

static int take(struct fs *fs, struct snapshot *snapshot)
{
    if (getrandom(snapshot->id, sizeof(snapshot->id), 0) != sizeof(snapshot->id))
        return -EIO;

    int rc = flush_all(fs);

    if (rc == 0 && (rc = reserve_and_add(fs, snapshot)) == -ENOSPC) {
        pool_suspend(fs);
        rc = reserve_and_add(fs, snapshot);
        pool_resume(fs);
    }
    return rc ? rc : journal_commit(fs->journal);
}

int snapshot_create(struct fs *fs, const char *name, struct snapshot *taken, struct error *error)
{
    struct snapshot snapshot = {};
    int rc = catalogue_prepare(fs, name, error);

    if (rc)
        return rc;
    memcpy(snapshot.name, name, strlen(name));
    rc = take(fs, &snapshot);
    if (rc == -EINPROGRESS)
        return error_set(error, -EBUSY, "a large file is still being truncated: try again");
    if (rc == 0 && taken)
        *taken = snapshot;
    return catalogue_explain(rc, name, error);
}
