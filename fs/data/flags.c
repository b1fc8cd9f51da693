/* Reading and changing the flags of an inode. */
#include "fs/core/state.h"
#include "fs/core/update.h"
#include "fs/core/writeback.h"
#include "fs/data/file.h"
#include "fs/format/flag_table.h"
#include "pager/mapping.h"

#include <errno.h>
#include <fcntl.h>

struct flag_change {
    uint64_t ino;
    unsigned set;
    unsigned clear;
};

int fs_get_flags(struct fs *fs, uint64_t ino, unsigned *flags)
{
    struct inode_row row;
    int rc = inode_read_row(fs, ino, &row);

    if (rc == 0)
        *flags = row.flags & FLAGS_ALL;
    return rc;
}

bool fs_has_flag(struct fs *fs, uint64_t ino, enum fs_flag flag)
{
    struct inode_row row;

    return inode_read_row(fs, ino, &row) == 0 && (row.flags & flag);
}

static unsigned changed(unsigned flags, const struct flag_change *change)
{
    return (flags & ~change->clear) | change->set;
}

/* An inode that stays immutable keeps its other flags too. FS_SYNC cannot commit a transaction. */
static int check_change(unsigned old, const struct flag_change *change)
{
    unsigned wanted = changed(old, change);

    if ((wanted & FS_SYNC) && (wanted & FS_ATOMIC))
        return -EINVAL;
    return (old & wanted & FS_IMMUTABLE) && old != wanted ? -EPERM : 0;
}

static int edit_flags(struct update *update, void *context)
{
    const struct flag_change *change = context;
    struct inode_row *row;
    int rc = update_edit(update, change->ino, &row);

    if (rc || (rc = check_change(row->flags, change)) != 0)
        return rc;
    row->flags = changed(row->flags, change);
    row->ctime = update->now;
    return 0;
}

static int store_flags(struct fs *fs, struct flag_change *change)
{
    int rc = change->set & FLAGS_OF_FEATURE
                 ? journal_use_feature(fs->journal, JOURNAL_FEATURE_INODE_FLAGS)
                 : 0;

    return rc ? rc : update_try(fs, JOURNAL_REPLACE, edit_flags, change);
}

/*
 * Neither half a transaction nor stores that cannot be seen may cross from one kind to the other.
 */
static int prepare_switch(struct fs_file *file)
{
    struct content *content = file->content;
    struct vmo_mapping_stats mappings = {0};

    vmo_get_mapping_stats(content->vmo, &mappings);
    if (transaction_is_open(&file->party) || content->mappers || mappings.untrapped)
        return -EBUSY;
    return content->transactional ? 0 : writeback_file(content);
}

/*
 * Only a store that is trapped can be refused. Writing the file back keeps the stores so far, and
 * makes the next one to each page trap.
 */
static int prepare_protection(struct fs_file *file)
{
    struct content *content = file->content;
    struct vmo_mapping_stats mappings = {0};
    int rc = content->transactional ? 0 : writeback_file(content);

    if (rc == 0)
        rc = vmo_collect_stores(content->vmo, 0, PAGER_MAX_SIZE, false);
    if (rc)
        return rc;
    vmo_get_mapping_stats(content->vmo, &mappings);
    if ((mappings.untrapped && content->mappers) || vmo_has_client_pins(content->vmo))
        return -EBUSY;
    return transaction_has_holder(&file->party) ? -EBUSY : 0;
}

/* A commit must not get round a protection, and FS_SYNC would commit half a transaction. */
static int prepare_file(struct fs_file *file, unsigned old, const struct flag_change *change)
{
    unsigned gained = change->set & ~old;
    int rc = check_change(old, change);

    if (rc == 0 && (gained & (FLAGS_PROTECTING | FS_SYNC)) && transaction_is_open(&file->party))
        rc = -EBUSY;
    if (rc == 0 && ((old ^ changed(old, change)) & FS_ATOMIC))
        rc = prepare_switch(file);
    if (rc == 0 && (gained & FLAGS_PROTECTING))
        rc = prepare_protection(file);
    return rc;
}

static int change_open_file(struct fs_file *file, struct flag_change *change)
{
    struct content *content = file->content;
    struct inode_row old;

    inode_read(file->inode, &old);
    if (change->set & ~old.flags & FLAGS_PROTECTING)
        transaction_pull(&file->party);
    pthread_rwlock_wrlock(&content->change);

    int rc = content_lock_writeback(content);

    inode_read(file->inode, &old);
    if (rc == 0)
        rc = prepare_file(file, old.flags, change);
    if (rc == 0)
        rc = store_flags(file->fs, change);
    transaction_follow_flag(&file->party);
    pthread_mutex_unlock(&content->writeback);
    pthread_rwlock_unlock(&content->change);
    if (rc == 0 && ((old.flags ^ changed(old.flags, change)) & FS_ATOMIC))
        rc = fs_sync_names(file->fs);
    return rc;
}

static int change_file(struct fs *fs, struct flag_change *change)
{
    struct fs_file *file;
    int rc = fs_file_open(fs, change->ino, O_RDONLY | O_NOATIME, 0, &file);

    if (rc)
        return rc;
    rc = change_open_file(file, change);
    fs_file_close(file);
    return rc;
}

int fs_change_flags(struct fs *fs, uint64_t ino, unsigned set, unsigned clear)
{
    struct flag_change change = {ino, set, clear & FLAGS_ALL};
    struct inode_row row;
    int rc = ino_is_live(ino) ? inode_read_row(fs, ino, &row) : -EROFS;

    if (rc)
        return rc;
    if ((!S_ISREG(row.mode) && !S_ISDIR(row.mode)) || (set & ~flags_of_type(row.mode)))
        return -EINVAL;
    return S_ISREG(row.mode) ? change_file(fs, &change) : store_flags(fs, &change);
}

int fs_set_flags(struct fs *fs, uint64_t ino, unsigned flags)
{
    return fs_change_flags(fs, ino, flags, ~flags);
}
