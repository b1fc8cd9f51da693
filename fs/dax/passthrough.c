#include "fs/dax/passthrough.h"

#include "fs/dax/inodes.h"
#include "fs/dax/settle.h"
#include "pager/mapping.h"
#include "util/log.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <unistd.h>

enum dax_reason passthrough_outlook(struct dax *dax, uint64_t ino)
{
    if (!dax->passthrough)
        return REASON_PASSTHROUGH_OFF;
    if (fs_has_flag(dax->config.fs, ino, FS_APPEND_ONLY))
        return REASON_APPEND_ONLY;
    return inodes_is_atomic(dax, ino) ? REASON_ATOMIC : REASON_PASSTHROUGH;
}

static int open_backing(struct dax *dax, struct dax_inode *inode)
{
    int memfd = vmo_open_memfd(fs_file_vmo(inode->keeper), false);
    if (memfd < 0)
        return memfd;
    int id = dax->config.kernel.open_backing(dax->config.kernel.context, memfd);
    close(memfd);

    if (id == -EPERM && dax->passthrough) {
        dax->passthrough = false;
        log_line(LOG_WARNING, "passthrough is off: the kernel refuses it without CAP_SYS_ADMIN");
    }
    if (id < 0)
        return id;
    inode->backing_id = id;
    dax_count(dax, &dax->stats.backing_ids, 1);
    return 0;
}

/*
 * The program's own open ends at close, and its stores may go on long after. So may a direct
 * mapping's ticket. On a read-only volume there is no writer, and no need of one.
 */
static int open_writer(struct dax *dax, struct dax_inode *inode)
{
    struct fs_file *writer;

    int rc = fs_file_open(dax->config.fs, inode->ino, O_RDWR | O_NOATIME, 0, &writer);
    if (rc)
        return rc == -EROFS ? 0 : rc;
    pthread_mutex_lock(&dax->lock);
    inode->writer = writer;
    pthread_mutex_unlock(&dax->lock);
    return 0;
}

static int allow_stores(struct dax *dax, struct dax_inode *inode)
{
    int rc = inode->writer ? fs_file_map_writable(inode->writer) : -EROFS;

    if (!rc)
        rc = vmo_untrapped_begin(fs_file_vmo(inode->writer), true);
    if (rc)
        return rc;
    inode->storable = true;
    mode_expect_stores(dax, inode);
    return 0;
}

/* Stores come last, and nothing can fail after them. The rest is undone when the mode ends. */
static int prepare_open(struct dax *dax, struct dax_inode *inode, bool storable)
{
    int rc = inode->backing_id ? 0 : open_backing(dax, inode);

    if (!rc && !inode->writer)
        rc = open_writer(dax, inode);
    return !rc && storable && !inode->storable ? allow_stores(dax, inode) : rc;
}

static int begin(struct dax *dax, struct dax_inode *inode, bool storable)
{
    struct vmo *vmo = fs_file_vmo(inode->keeper);

    int rc = mode_share(dax, inode);
    if (!rc)
        rc = vmo_untrapped_begin(vmo, false);
    if (rc)
        return rc;

    /* The flag cannot be set from here on, but it may have been since it was looked at. */
    rc = inodes_is_atomic(dax, inode->ino) ? -EBUSY : prepare_open(dax, inode, storable);
    if (rc) {
        vmo_untrapped_end(vmo, false);
        return rc;
    }
    settle_opens(inode);
    pthread_mutex_lock(&dax->lock);
    inode->passthrough = true;
    inode->reason = REASON_PASSTHROUGH;
    dax->stats.passthrough_files++;
    pthread_mutex_unlock(&dax->lock);
    return 0;
}

int passthrough_admit(struct dax *dax, struct dax_inode *inode, bool storable)
{
    return inode->passthrough ? prepare_open(dax, inode, storable) : begin(dax, inode, storable);
}

void dax_explain_no_space(struct dax *dax, uint64_t ino)
{
    pthread_mutex_lock(&dax->lock);
    struct dax_inode *inode = inodes_find(dax, ino);
    bool first = inode && inode->passthrough && !inode->refused_growth;
    if (first)
        inode->refused_growth = true;
    pthread_mutex_unlock(&dax->lock);

    if (first)
        log_line(LOG_NOTICE,
                 "inode %" PRIu64 " was refused space: a passthrough file must fit whole in the "
                 "cache as well as in the volume; see the mount option cache=",
                 ino);
}
