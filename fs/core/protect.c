#include "fs/core/protect.h"

#include "fs/format/flag_table.h"
#include "util/clock.h"
#include "util/log.h"

#include <errno.h>
#include <fcntl.h>

#define LOG_INTERVAL (10 * SECOND)

int fs_check_open(struct fs *fs, uint64_t ino, int flags)
{
    struct inode_row row;

    if ((flags & O_ACCMODE) == O_RDONLY && !(flags & O_TRUNC))
        return 0;

    int rc = ino_is_live(ino) ? inode_read_row(fs, ino, &row) : -EROFS;

    if (rc)
        return rc;
    if (row.flags & FS_IMMUTABLE)
        return -EPERM;
    return (row.flags & FS_APPEND_ONLY) && (flags & (O_APPEND | O_TRUNC)) != O_APPEND ? -EPERM : 0;
}

int protect_check(struct content *content, uint64_t from)
{
    struct inode_row row;

    inode_read(content->inode, &row);
    if (!(row.flags & FLAGS_PROTECTING))
        return 0;
    if ((row.flags & FS_IMMUTABLE) || from == PROTECT_REWRITE)
        return -EPERM;
    return from < vmo_stream_size(content->vmo) ? -EPERM : 0;
}

void protect_log_refusal(struct content *content)
{
    uint64_t quiet_until = content->quiet_until;
    uint64_t now = clock_now();
    char label[INODE_LABEL_SIZE];

    if (now >= quiet_until &&
        atomic_compare_exchange_strong(&content->quiet_until, &quiet_until, now + LOG_INTERVAL))
        log_line(LOG_WARNING, "%s: stores to a mapping are dropped: it is immutable or append-only",
                 inode_label(content->inode, label));
}
