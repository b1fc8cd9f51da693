#include "fs/file.h"

#include "fs/atomic.h"
#include "fs/volume.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>

int fs_file_open(struct fs *fs, uint64_t ino, int flags, pid_t opener, struct fs_file **opened)
{
    int rc = (flags & O_ACCMODE) == O_RDONLY ? 0 : volume_writable(fs);
    struct fs_file *file;

    if (rc)
        return rc;
    file = calloc(1, sizeof(*file));
    rc = file ? inode_get(fs, ino, &file->inode) : -ENOMEM;
    if (rc == 0 && (rc = content_open(file->inode, &file->vmo)) != 0)
        inode_put(file->inode);
    if (rc) {
        free(file);
        return rc;
    }
    file->fs = fs;
    file->content = content_of(file->inode);
    file->flags = flags;
    file->opener = opener;
    file->references = 1;
    pthread_mutex_lock(&fs->files_lock);
    LIST_INSERT_HEAD(&fs->files, file, link);
    fs->file_count++;
    pthread_mutex_unlock(&fs->files_lock);
    *opened = file;
    return 0;
}

struct fs_file *fs_file_hold(struct fs_file *file)
{
    file->references++;
    return file;
}

static void end_open(struct fs_file *file)
{
    struct fs *fs = file->fs;

    if (file->mapped) {
        content_notice_stores(file->content);
        flush_list(file->content);
    }
    atomic_leave(file);
    pthread_mutex_lock(&fs->files_lock);
    LIST_REMOVE(file, link);
    fs->file_count--;
    pthread_mutex_unlock(&fs->files_lock);
    vmo_close(file->vmo);
    inode_put(file->inode);
    free(file);
}

void fs_file_close(struct fs_file *file)
{
    if (--file->references == 0)
        end_open(file);
}

void file_close_all(struct fs *fs)
{
    struct fs_file *next;

    for (struct fs_file *file = LIST_FIRST(&fs->files); file; file = next) {
        next = LIST_NEXT(file, link);
        end_open(file);
    }
}

void file_free_all(struct fs *fs)
{
    struct fs_file *next;

    for (struct fs_file *file = LIST_FIRST(&fs->files); file; file = next) {
        next = LIST_NEXT(file, link);
        vmo_close(file->vmo);
        free(file);
    }
}

uint64_t fs_file_ino(const struct fs_file *file)
{
    return file->inode->ino;
}

bool fs_file_writable(const struct fs_file *file)
{
    return (file->flags & O_ACCMODE) != O_RDONLY;
}

void fs_file_accessed(struct fs_file *file)
{
    if (!(file->flags & O_NOATIME))
        inode_accessed(file->inode);
}

struct vmo *fs_file_vmo(const struct fs_file *file)
{
    return file->content->vmo;
}

int file_check_writable(struct fs_file *file)
{
    return fs_file_writable(file) ? volume_writable(file->fs) : -EBADF;
}

int file_begin_change(struct fs_file *file)
{
    int rc = file_check_writable(file);

    if (rc)
        return rc;
    pthread_rwlock_wrlock(&file->content->change);
    rc = atomic_join(file, false);
    if (rc)
        pthread_rwlock_unlock(&file->content->change);
    return rc;
}

void file_end_change(struct fs_file *file, bool changed)
{
    pthread_rwlock_unlock(&file->content->change);
    if (!changed)
        return;
    inode_written(file->inode);
    flush_list(file->content);
}

int fs_file_map_writable(struct fs_file *file)
{
    struct content *content = file->content;
    struct vmo_stats stats;
    int rc = file_begin_change(file);

    if (rc)
        return rc;

    /* Writes have moved mtime already. From here on the flag stands for stores too. */
    if (!content->mappers)
        vmo_query_stats(content->vmo, true, &stats);
    pthread_mutex_lock(&file->inode->lock);
    if (!file->mapped)
        content->mappers++;
    file->mapped = true;
    pthread_mutex_unlock(&file->inode->lock);
    file_end_change(file, false);
    flush_list(content);
    return 0;
}
