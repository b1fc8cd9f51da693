/* Choosing how each open is served. */
#include "fs/core/random.h"
#include "fs/dax/announce.h"
#include "fs/dax/control.h"
#include "fs/dax/describe.h"
#include "fs/dax/inodes.h"
#include "fs/dax/linger.h"
#include "fs/dax/passthrough.h"
#include "util/log.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>

/* Only a descriptor that can be read can be mapped. */
static bool may_map(const struct dax_open *open)
{
    return (open->flags & O_ACCMODE) != O_WRONLY;
}

static bool may_store(const struct dax_open *open)
{
    return (open->flags & O_ACCMODE) == O_RDWR;
}

static enum dax_reason reason_for(int error)
{
    switch (error) {
    case -EFBIG:
        return REASON_TOO_LARGE;
    case -EMFILE:
        return REASON_TOO_MANY;
    case -EPERM:
        return REASON_PASSTHROUGH_OFF;
    case -EBUSY:
        return REASON_ATOMIC;
    default:
        return REASON_NOT_LOADED;
    }
}

/* Leaves in `reason` why passthrough was not had. Only a lack of space fails the open. */
static int try_passthrough(struct dax *dax, struct dax_open *open, enum dax_reason *reason)
{
    *reason = passthrough_outlook(dax, open->inode->ino);
    if (*reason != REASON_PASSTHROUGH)
        return 0;

    int rc = passthrough_admit(dax, open->inode, may_store(open));
    if (rc)
        *reason = reason_for(rc);
    return rc == -ENOSPC ? rc : 0;
}

static int open_idle_for_any_program(struct dax *dax, struct dax_open *open)
{
    struct dax_inode *inode = open->inode;
    enum dax_reason reason = passthrough_outlook(dax, inode->ino);

    if (reason == REASON_PASSTHROUGH) {
        int rc = mode_use_vmo(dax, inode, REASON_WRITE_ONLY);
        if (!rc && may_map(open))
            rc = try_passthrough(dax, open, &reason);
        if (rc || reason == REASON_PASSTHROUGH)
            return rc;
        mode_try_end(dax, inode, false);
    }
    mode_use_page_cache(dax, inode, reason);
    return 0;
}

static int open_idle(struct dax *dax, struct dax_open *open)
{
    enum dax_reason reason = REASON_NOT_DAX;

    if (fs_file_is_view(open->file) || !describe_is_dax(dax, open->inode->ino, &reason)) {
        mode_use_page_cache(dax, open->inode, reason);
        return 0;
    }
    if (control_is_registered(dax, open))
        return mode_use_vmo(dax, open->inode, REASON_REGISTERED);
    return open_idle_for_any_program(dax, open);
}

static void note_unmappable(struct dax *dax, struct dax_inode *inode, enum dax_reason reason)
{
    dax_count(dax, &dax->stats.unmappable_opens, 1);
    if (inode->warned)
        return;
    inode->warned = true;
    log_line(LOG_NOTICE,
             "inode %" PRIu64 " is on its VMO, and %s: a program that does not open it through "
             "`pagerfs run` can read and write it, but its shared mmap fails with ENODEV",
             inode->ino, describe_reason(reason));
}

static int join_vmo(struct dax *dax, struct dax_open *open)
{
    enum dax_reason reason;

    if (open->inode->passthrough)
        return passthrough_admit(dax, open->inode, may_store(open));
    if (!may_map(open) || control_is_registered(dax, open))
        return 0;

    int rc = try_passthrough(dax, open, &reason);
    if (!rc && reason != REASON_PASSTHROUGH)
        note_unmappable(dax, open->inode, reason);
    return rc;
}

static void add_open(struct dax *dax, struct dax_open *open, uint64_t serial)
{
    struct dax_inode *inode = open->inode;

    open->on_vmo = inode->mode == MODE_VMO;
    open->backing_id = inode->passthrough ? inode->backing_id : 0;
    pthread_mutex_lock(&dax->lock);
    open->serial = serial;
    LIST_INSERT_HEAD(&inode->opens, open, link);
    inode->storers += may_store(open);
    if (open->backing_id)
        dax->stats.passthrough_opens++;
    else if (open->on_vmo)
        dax->stats.direct_opens++;
    else
        dax->stats.page_cache_opens++;
    pthread_mutex_unlock(&dax->lock);
}

bool dax_kernel_may_store(struct dax *dax, uint64_t ino)
{
    pthread_mutex_lock(&dax->lock);
    const struct dax_inode *inode = inodes_find(dax, ino);
    bool may = inode && inode->mode == MODE_PAGE_CACHE && inode->storers;
    pthread_mutex_unlock(&dax->lock);
    return may;
}

/* The kernel never says that a file is mapped, so the first open that allows it stands for that. */
static void expect_kernel_stores(struct dax *dax, const struct dax_open *open)
{
    struct stat attr;

    if (!open->on_vmo && may_store(open) && open->inode->storers == 1 &&
        fs_getattr(dax->config.fs, open->inode->ino, &attr) == 0 && fs_looks_sparse(&attr))
        dax->config.kernel.invalidate(dax->config.kernel.context, attr.st_ino, false);
}

/* A ticket names its open by the serial. That is random, so a past opener cannot name another. */
int dax_open(struct dax *dax, struct dax_open *open)
{
    uint64_t serial;

    open->announced = announce_take(dax, open->thread);
    if (random_draw(&serial))
        return -EIO;

    struct dax_inode *inode = inodes_get(dax, fs_file_ino(open->file));
    int rc = 0;

    if (!inode)
        return -ENOMEM;
    open->inode = inode;
    pthread_mutex_lock(&inode->lock);

    /* Its last user may have gone, and the mode not have ended yet. */
    mode_try_end(dax, inode, false);
    if (inode->mode == MODE_IDLE)
        rc = open_idle(dax, open);
    else if (inode->mode == MODE_VMO)
        rc = join_vmo(dax, open);
    if (!rc) {
        add_open(dax, open, serial | 1);
        expect_kernel_stores(dax, open);
    }
    mode_check_invariants(inode);
    pthread_mutex_unlock(&inode->lock);
    return rc == -EFBIG ? -ENOSPC : rc;
}

void dax_replied(struct dax *dax, uint64_t ino, uint64_t serial)
{
    struct dax_open *open;

    pthread_mutex_lock(&dax->lock);
    struct dax_inode *inode = inodes_find(dax, ino);
    for (open = inode ? LIST_FIRST(&inode->opens) : NULL; open; open = LIST_NEXT(open, link)) {
        if (open->serial == serial) {
            open->replied = true;
            break;
        }
    }
    pthread_mutex_unlock(&dax->lock);
}

static void remove_open(struct dax *dax, struct dax_open *open)
{
    struct dax_inode *inode = open->inode;

    open->settled = open->replied = true;
    pthread_mutex_lock(&inode->lock);
    pthread_mutex_lock(&dax->lock);
    if (!open->withdrawn)
        LIST_REMOVE(open, link);
    inode->storers -= may_store(open);
    open->withdrawn = true;
    pthread_mutex_unlock(&dax->lock);
    pthread_mutex_unlock(&inode->lock);
}

/* While the kernel has an open in its page cache, it fails every passthrough one. */
void dax_withdraw(struct dax *dax, struct dax_open *open)
{
    if (may_map(open) || (dax->passthrough && !open->on_vmo))
        return;
    remove_open(dax, open);
    linger_or_end(dax, open->inode);
}

void dax_close(struct dax *dax, struct dax_open *open)
{
    struct dax_inode *inode = open->inode;

    if (open->serial)
        remove_open(dax, open);
    fs_file_close(open->file);
    if (inode) {
        linger_or_end(dax, inode);
        inodes_put(dax, inode);
    }
}
