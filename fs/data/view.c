/*
 * Views: a file as it was at its last commit. A view is an orphan that shares the file's pages, so
 * the cleaner, the accounting and recovery need to know nothing of it.
 */
#include "fs/core/state.h"
#include "fs/core/update.h"
#include "fs/core/writeback.h"
#include "fs/data/file.h"

#include <errno.h>
#include <fcntl.h>

struct viewing {
    struct inode *file;
    uint64_t ino;
    uint64_t page; /* where the next step starts */
    uint64_t stop; /* how far the last one reached */
};

/* Anyone may read it, since only the holder of a readable descriptor learns its number. */
static int create_view(struct update *update, void *context)
{
    struct viewing *viewing = context;
    struct inode_row file;
    struct inode_row *row;
    int rc = update_create(update, &viewing->ino, &row);

    if (rc)
        return rc;
    inode_read(viewing->file, &file);
    row->mode = S_IFREG | (file.mode & ACCESSPERMS) | S_IRUSR | S_IRGRP | S_IROTH;
    row->uid = file.uid;
    row->gid = file.gid;
    row->size = file.size;
    row->mtime = file.mtime;
    return 0;
}

static int share_step(struct update *update, void *context)
{
    struct viewing *viewing = context;
    struct extent_map from;
    struct extent_map to = {&update->fs->live, update->journal, viewing->ino, NULL};
    struct inode_row row;
    struct extent extent;

    content_read_extents(viewing->file, &row, &from);

    int rc = update_edit(update, viewing->ino, &to.row);

    if (rc == 0)
        rc = extent_step(&from, viewing->page, EXTENT_PAGES_MAX, &viewing->stop);
    for (uint64_t page = viewing->page; rc == 0 && page < viewing->stop; page = extent.end) {
        rc = extent_next(&from, page, viewing->stop, &extent);
        if (rc == 0 && extent.kind == EXTENT_DATA)
            rc = extent_share(&to, &extent);
    }
    return rc;
}

/* In a transaction the extents are the last commit. Otherwise they are brought up to date. */
static int make_view(struct content *content, struct viewing *viewing)
{
    struct fs *fs = content->inode->fs;
    int rc = content_lock_writeback(content);

    *viewing = (struct viewing){.file = content->inode};
    if (rc == 0 && !content->transactional)
        rc = writeback_file(content);
    if (rc == 0)
        rc = update_try(fs, JOURNAL_NEW, create_view, viewing);

    bool created = rc == 0;

    for (; rc == 0 && viewing->page < EXTENT_PAGES_MAX; viewing->page = viewing->stop)
        rc = update_try(fs, JOURNAL_NEW, share_step, viewing);
    pthread_mutex_unlock(&content->writeback);
    if (rc && created)
        fs_forget(fs, viewing->ino);
    return rc;
}

int fs_make_view(struct fs_file *file, uint64_t *ino)
{
    struct viewing viewing;
    struct inode *view;

    if ((file->flags & O_ACCMODE) == O_WRONLY)
        return -EBADF;
    if (!file->content->transactional)
        transaction_pull(&file->party);

    int rc = make_view(file->content, &viewing);

    if (rc == -ENOSPC) {
        space_gather(file->fs);
        rc = make_view(file->content, &viewing);
    }
    if (rc || (rc = inode_get(file->fs, viewing.ino, &view)) != 0)
        return rc;
    view->is_view = true;
    inode_put(view);
    *ino = viewing.ino;
    return 0;
}

bool fs_file_is_view(const struct fs_file *file)
{
    return file->inode->is_view;
}
