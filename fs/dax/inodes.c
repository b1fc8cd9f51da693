#include "fs/dax/inodes.h"

#include "pager/mapping.h"
#include "util/hash.h"
#include "util/invariant.h"
#include "util/log.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdlib.h>

struct dax_inode *inodes_find(struct dax *dax, uint64_t ino)
{
    struct dax_inode *inode;

    HASH_FIND_BYHASHVALUE(hash, dax->inodes, &ino, sizeof(ino), hash_number(ino), inode);
    return inode;
}

static struct dax_inode *add(struct dax *dax, uint64_t ino)
{
    struct dax_inode *inode = malloc(sizeof(*inode));

    if (!inode)
        return NULL;
    *inode = (struct dax_inode){.ino = ino};
    HASH_ADD_BYHASHVALUE(hash, dax->inodes, ino, sizeof(ino), hash_number(ino), inode);
    if (!inode->hash.tbl) {
        free(inode);
        return NULL;
    }
    pthread_mutex_init(&inode->lock, NULL);
    return inode;
}

struct dax_inode *inodes_get(struct dax *dax, uint64_t ino)
{
    pthread_mutex_lock(&dax->lock);
    struct dax_inode *inode = inodes_find(dax, ino);
    if (!inode)
        inode = add(dax, ino);
    if (inode)
        inode->references++;
    pthread_mutex_unlock(&dax->lock);
    return inode;
}

void inodes_put(struct dax *dax, struct dax_inode *inode)
{
    pthread_mutex_lock(&dax->lock);
    bool last = --inode->references == 0;
    if (last)
        HASH_DELETE(hash, dax->inodes, inode);
    pthread_mutex_unlock(&dax->lock);

    if (last) {
        pthread_mutex_destroy(&inode->lock);
        free(inode);
    }
}

bool inodes_is_atomic(struct dax *dax, uint64_t ino)
{
    return fs_is_transactional(dax->config.fs, ino);
}

/* ---- Modes ---- */

void mode_check_invariants(const struct dax_inode *inode)
{
    if (!CHECK_INVARIANTS)
        return;

    const struct dax_open *newest = LIST_FIRST(&inode->opens);
    bool on_vmo = inode->mode == MODE_VMO;

    /* D1. Each open is checked while it is the newest, so the list need not be walked. */
    INVARIANT(on_vmo == (inode->keeper != NULL));
    INVARIANT(on_vmo || !(inode->shared || inode->writer || inode->backing_id));
    INVARIANT(!newest || (inode->mode != MODE_IDLE && newest->on_vmo == on_vmo));
    INVARIANT(newest || inode->storers == 0);

    /* D2 */
    INVARIANT(!inode->passthrough || inode->shared);
    INVARIANT(!inode->storable || (inode->passthrough && inode->writer));
    if (newest) {
        const struct dax_open *earlier = LIST_NEXT(newest, link);

        INVARIANT(!newest->backing_id ||
                  (inode->passthrough && newest->backing_id == inode->backing_id));
        INVARIANT(!earlier || !earlier->backing_id || earlier->backing_id == newest->backing_id);
    }
}

static void invalidate(struct dax *dax, const struct dax_inode *inode, bool contents)
{
    if (!dax->stopped)
        dax->config.kernel.invalidate(dax->config.kernel.context, inode->ino, contents);
}

void mode_use_page_cache(struct dax *dax, struct dax_inode *inode, enum dax_reason reason)
{
    pthread_mutex_lock(&dax->lock);
    inode->mode = MODE_PAGE_CACHE;
    inode->reason = reason;
    pthread_mutex_unlock(&dax->lock);
}

int mode_use_vmo(struct dax *dax, struct dax_inode *inode, enum dax_reason reason)
{
    struct fs_file *keeper;

    int rc = fs_file_open(dax->config.fs, inode->ino, O_RDONLY | O_NOATIME, 0, &keeper);
    if (rc)
        return rc;
    pthread_mutex_lock(&dax->lock);
    inode->mode = MODE_VMO;
    inode->reason = reason;
    inode->keeper = keeper;
    pthread_mutex_unlock(&dax->lock);
    return 0;
}

int mode_share(struct dax *dax, struct dax_inode *inode)
{
    if (inode->shared)
        return 0;

    pthread_mutex_lock(&dax->lock);
    bool fits = dax->stats.shared_files < shared_files_limit(dax);
    dax->stats.shared_files += fits;
    pthread_mutex_unlock(&dax->lock);
    if (!fits)
        return -EMFILE;

    int rc = vmo_share(fs_file_vmo(inode->keeper));
    if (rc)
        dax_count(dax, &dax->stats.shared_files, -1);
    inode->shared = rc == 0;
    return rc;
}

void mode_expect_stores(struct dax *dax, struct dax_inode *inode)
{
    pthread_mutex_lock(&dax->lock);
    bool first = !inode->drifting;
    inode->drifting = true;
    dax->drifting += first;
    pthread_mutex_unlock(&dax->lock);
    if (first)
        invalidate(dax, inode, false);
}

bool dax_attributes_drift(struct dax *dax, uint64_t ino)
{
    if (dax->drifting == 0)
        return false;

    pthread_mutex_lock(&dax->lock);
    const struct dax_inode *inode = inodes_find(dax, ino);
    bool drifting = inode && inode->drifting;
    pthread_mutex_unlock(&dax->lock);
    return drifting;
}

/* What an inode held while it was on its VMO. */
struct holdings {
    struct fs_file *keeper;
    struct fs_file *writer;
    bool passthrough;
};

/* In one step with the check, so that no ticket can start a use of an inode that is ending. */
static bool make_idle_if_unused(struct dax *dax, struct dax_inode *inode, struct holdings *held)
{
    pthread_mutex_lock(&dax->lock);
    bool unused = LIST_EMPTY(&inode->uses);
    if (unused) {
        *held = (struct holdings){inode->keeper, inode->writer, inode->passthrough};
        dax->stats.passthrough_files -= inode->passthrough;
        inode->mode = MODE_IDLE;
        inode->keeper = inode->writer = NULL;
        inode->passthrough = inode->has_secrets = false;
    }
    pthread_mutex_unlock(&dax->lock);
    return unused;
}

static void give_up_memfd(struct dax *dax, struct dax_inode *inode, struct vmo *vmo)
{
    int rc = vmo_unshare(vmo);

    /* The pages are safe in the memfd, which then lasts as long as the VMO. */
    if (rc)
        log_line(LOG_WARNING, "inode %" PRIu64 " keeps its memfd: %s", inode->ino, strerror(-rc));
    inode->shared = false;
    dax_count(dax, &dax->stats.shared_files, -1);
}

static void leave_vmo(struct dax *dax, struct dax_inode *inode, const struct holdings *held)
{
    struct vmo *vmo = fs_file_vmo(held->keeper);

    if (inode->storable)
        vmo_untrapped_end(vmo, true);
    if (held->passthrough)
        vmo_untrapped_end(vmo, false);
    if (inode->shared)
        give_up_memfd(dax, inode, vmo);
    if (held->writer)
        fs_file_close(held->writer);
    fs_file_close(held->keeper);

    /* A private mapping may have left pages in the kernel's cache, which stores have outdated. */
    invalidate(dax, inode, true);
    inode->storable = inode->warned = false;
    pthread_mutex_lock(&dax->lock);
    dax->drifting -= inode->drifting;
    inode->drifting = false;
    pthread_mutex_unlock(&dax->lock);
}

static void close_backing(struct dax *dax, struct dax_inode *inode)
{
    if (!dax->stopped)
        dax->config.kernel.close_backing(dax->config.kernel.context, inode->backing_id);
    inode->backing_id = 0;
    dax_count(dax, &dax->stats.backing_ids, -1);
}

bool mode_try_end(struct dax *dax, struct dax_inode *inode, bool force)
{
    struct holdings held;

    mode_check_invariants(inode);
    if (inode->mode == MODE_IDLE || !LIST_EMPTY(&inode->opens))
        return true;

    /* The id holds the memfd open, which would look like a mapping. */
    if (inode->backing_id)
        close_backing(dax, inode);
    if (inode->passthrough && !force && vmo_memfd_in_use(fs_file_vmo(inode->keeper)) != 0)
        return false;
    if (make_idle_if_unused(dax, inode, &held) && held.keeper)
        leave_vmo(dax, inode, &held);
    mode_check_invariants(inode);
    return true;
}
