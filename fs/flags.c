/* The flags of an inode: DAX, atomic and compress. */
#include "fs/file.h"
#include "fs/txn.h"
#include "fs/volume.h"
#include "fs/writeback.h"
#include "pager/mapping.h"

#include <errno.h>
#include <fcntl.h>

#define ALL_FLAGS (FS_DAX | FS_ATOMIC | FS_COMPRESS)

struct flag_change {
    uint64_t ino;
    unsigned flags;
};

int fs_get_flags(struct fs *fs, uint64_t ino, unsigned *flags)
{
    struct inode_row row;
    int rc = inode_read_row(fs, ino, &row);

    if (rc == 0)
        *flags = row.flags & ALL_FLAGS;
    return rc;
}

bool fs_has_flag(struct fs *fs, uint64_t ino, enum fs_flag flag)
{
    struct inode_row row;

    return inode_read_row(fs, ino, &row) == 0 && (row.flags & flag);
}

static int store_flags(struct txn *txn, void *context)
{
    const struct flag_change *change = context;
    struct inode_row *row;
    int rc = txn_edit(txn, change->ino, &row);

    if (rc == 0) {
        row->flags = (row->flags & ~(unsigned)ALL_FLAGS) | change->flags;
        row->ctime = txn->now;
    }
    return rc;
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

static int set_file_flags(struct fs *fs, struct flag_change *change)
{
    struct content *content;
    struct fs_file *file;
    bool switching;
    int rc = fs_file_open(fs, change->ino, O_RDONLY | O_NOATIME, 0, &file);

    if (rc)
        return rc;
    content = file->content;
    pthread_rwlock_wrlock(&content->change);
    rc = content_lock_writeback(content);
    switching = fs_has_flag(fs, change->ino, FS_ATOMIC) != ((change->flags & FS_ATOMIC) != 0);
    if (rc == 0 && switching)
        rc = prepare_switch(file);
    if (rc == 0)
        rc = txn_try(fs, JOURNAL_REPLACE, store_flags, change);
    transaction_follow_flag(&file->party);
    pthread_mutex_unlock(&content->writeback);
    pthread_rwlock_unlock(&content->change);
    fs_file_close(file);
    return rc == 0 && switching ? journal_commit(fs->journal) : rc;
}

int fs_set_flags(struct fs *fs, uint64_t ino, unsigned flags)
{
    struct flag_change change = {ino, flags};
    struct stat attr;
    int rc = flags & ~(unsigned)ALL_FLAGS ? -EINVAL : fs_getattr(fs, ino, &attr);

    if (rc)
        return rc;
    if (S_ISREG(attr.st_mode))
        return set_file_flags(fs, &change);
    if (!S_ISDIR(attr.st_mode) || (flags & FS_ATOMIC))
        return -EINVAL;
    return txn_try(fs, JOURNAL_REPLACE, store_flags, &change);
}
