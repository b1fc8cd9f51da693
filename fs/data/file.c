#include "fs/data/file.h"

#include "fs/core/state.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>

static int attach(struct fs_file *file, pid_t opener)
{
    int rc = (file->inode->is_view || !ino_is_live(file->inode->ino)) && fs_file_writable(file)
                 ? -EROFS
                 : 0;

    if (rc || (rc = content_open(file->inode, &file->vmo)) != 0)
        return rc;
    file->content = content_of(file->inode);
    file->party.opener = opener;
    file->party.writable = fs_file_writable(file);
    rc = party_init(&file->party, file->content);
    if (rc)
        vmo_close(file->vmo);
    return rc;
}

int fs_file_open(struct fs *fs, uint64_t ino, int flags, pid_t opener, struct fs_file **opened)
{
    int rc = (flags & O_ACCMODE) == O_RDONLY ? 0 : volume_writable(fs);
    struct fs_file *file = rc ? NULL : malloc(sizeof(*file));

    if (!file)
        return rc ? rc : -ENOMEM;
    *file = (struct fs_file){.fs = fs, .flags = flags, .references = 1};
    rc = inode_get(fs, ino, &file->inode);
    if (rc == 0 && (rc = attach(file, opener)) != 0)
        inode_put(file->inode);
    if (rc) {
        free(file);
        return rc;
    }
    pthread_mutex_lock(&fs->files_lock);
    LIST_INSERT_HEAD(&fs->files, file, link);
    fs->file_count++;
    pthread_mutex_unlock(&fs->files_lock);
    *opened = file;
    return 0;
}

struct fs_file *fs_file_ref(struct fs_file *file)
{
    file->references++;
    return file;
}

void fs_file_set_traits(struct fs_file *file, unsigned traits)
{
    file->party.cached = traits & FS_OPEN_CACHED;
    file->party.silent = file->party.closing = traits & FS_OPEN_SILENT;
    party_ready(&file->party);
}

bool fs_file_is_transactional(const struct fs_file *file)
{
    return file->content->transactional;
}

void fs_file_closing(struct fs_file *file)
{
    if (fs_file_writable(file))
        flush_on_close(file->content);
}

void fs_file_flush(struct fs_file *file)
{
    party_flush(&file->party);
    fs_file_closing(file);
}

void fs_file_end(struct fs_file *file)
{
    party_end(&file->party);
}

static void end_open(struct fs_file *file)
{
    struct fs *fs = file->fs;

    if (file->party.mapped) {
        content_notice_stores(file->content);
        flush_list(file->content);
    }
    party_end(&file->party);
    fs_file_closing(file);
    file->content->mappers -= file->party.mapped;
    party_free(&file->party);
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
        party_free(&file->party);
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

/* The check that counts is under `change`, which is let go if it fails. */
static int confirm_entry(struct fs_file *file, uint64_t from)
{
    int rc = protect_check(file->content, from);

    if (rc)
        pthread_rwlock_unlock(&file->content->change);
    return rc;
}

/* The first check keeps a change that is refused from beginning a transaction. */
int file_enter(struct fs_file *file, enum change_kind kind, uint64_t from)
{
    int rc = protect_check(file->content, from);

    if (rc == 0)
        rc = transaction_enter(&file->party, kind);
    return rc ? rc : confirm_entry(file, from);
}

int file_begin_change(struct fs_file *file, uint64_t from)
{
    int rc = file_check_writable(file);

    return rc ? rc : file_enter(file, CHANGE_EXCLUSIVE, from);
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
    int rc = file_check_writable(file);

    if (rc)
        return rc;
    pthread_rwlock_wrlock(&content->change);
    if (confirm_entry(file, PROTECT_REWRITE))
        return -EACCES;

    /* Writes have moved mtime already. From here on the flag stands for stores too. */
    if (!content->mappers)
        vmo_query_stats(content->vmo, true, &stats);
    content->mappers += !atomic_exchange(&file->party.mapped, true);
    pthread_rwlock_unlock(&content->change);
    flush_list(content);
    return 0;
}

int fs_file_expect_untrapped(struct fs_file *file)
{
    if (!file->party.mapped)
        return 0;
    pthread_rwlock_rdlock(&file->content->change);

    int rc = protect_check(file->content, PROTECT_REWRITE);

    if (rc == 0)
        file->party.holding = true;
    pthread_rwlock_unlock(&file->content->change);
    return rc;
}

int fs_enter_store(struct fs_file *file, pid_t process)
{
    int rc = protect_check(file->content, PROTECT_REWRITE);

    if (rc == 0)
        rc = transaction_enter_store(&file->party, process);
    return rc ? rc : confirm_entry(file, PROTECT_REWRITE);
}

void fs_leave_store(struct fs_file *file)
{
    pthread_rwlock_unlock(&file->content->change);
}

int fs_begin(struct fs_file *file, unsigned flags, fs_canceller *cancelled, void *context)
{
    int rc = file_check_writable(file);

    return rc ? rc : transaction_begin(&file->party, flags, cancelled, context);
}

int fs_discard(struct fs_file *file, uint64_t offset, uint64_t length)
{
    return fs_file_writable(file) ? transaction_discard(&file->party, offset, length, true)
                                  : -EBADF;
}

int fs_abort(struct fs_file *file)
{
    int rc =
        fs_file_writable(file) ? transaction_discard(&file->party, 0, UINT64_MAX, false) : -EBADF;

    return rc == -EINVAL ? 0 : rc;
}

int fs_forget_writes(struct fs_file *file, uint64_t offset, uint64_t length)
{
    int rc = fs_file_writable(file) ? protect_check(file->content, PROTECT_REWRITE) : -EBADF;

    return rc ? rc : transaction_forget_writes(&file->party, offset, length);
}
