/* Changing an inode's mode, owner and times. */
#include "fs/data/stores.h"
#include "fs/names/acl.h"
#include "util/clock.h"

#include <errno.h>

struct change {
    uint64_t ino;
    unsigned which;
    const struct stat *attr;
};

static int set_time(struct timespec *time, struct timespec wanted, struct timespec now)
{
    if (wanted.tv_nsec != UTIME_NOW && (uint64_t)wanted.tv_nsec >= SECOND)
        return -EINVAL;
    *time = wanted.tv_nsec == UTIME_NOW ? now : wanted;
    return 0;
}

static int set_mode(struct update *update, uint64_t ino, struct inode_row *row, mode_t mode)
{
    if (S_ISLNK(row->mode))
        return -EOPNOTSUPP;
    row->mode = (row->mode & S_IFMT) | (mode & ALLPERMS);
    return acl_follow_mode(update, ino);
}

/* An append-only inode may be touched, which moves both of its times to the present. */
static bool flags_allow(unsigned flags, const struct change *change)
{
    bool touches = change->which == (FS_SET_ATIME | FS_SET_MTIME) &&
                   change->attr->st_atim.tv_nsec == UTIME_NOW &&
                   change->attr->st_mtim.tv_nsec == UTIME_NOW;

    if (flags & FS_IMMUTABLE)
        return false;
    return !(flags & FS_APPEND_ONLY) || !change->which || touches;
}

static int apply_change(struct update *update, void *context)
{
    const struct change *change = context;
    struct inode_row *row;
    int rc = update_edit(update, change->ino, &row);

    if (rc)
        return rc;
    if (!flags_allow(row->flags, change))
        return -EPERM;
    row->ctime = update->now;
    if (change->which & FS_SET_UID)
        row->uid = change->attr->st_uid;
    if (change->which & FS_SET_GID)
        row->gid = change->attr->st_gid;
    if (change->which & FS_SET_ATIME)
        rc = set_time(&row->atime, change->attr->st_atim, update->now);
    if (rc == 0 && (change->which & FS_SET_MTIME))
        rc = set_time(&row->mtime, change->attr->st_mtim, update->now);
    if (rc == 0 && (change->which & FS_SET_MODE))
        rc = set_mode(update, change->ino, row, change->attr->st_mode);
    return rc;
}

int fs_setattr(struct fs *fs, uint64_t ino, unsigned which, struct stat *attr)
{
    struct change change = {ino, which, attr};

    if (which & FS_SET_MTIME)
        stores_settle_times(fs, ino);

    int rc = update_run(fs, JOURNAL_REPLACE, apply_change, &change);

    return rc ? rc : fs_getattr(fs, ino, attr);
}
