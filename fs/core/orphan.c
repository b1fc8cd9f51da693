#include "fs/core/orphan.h"

#include "fs/core/content.h"
#include "fs/core/state.h"
#include "fs/core/update.h"
#include "util/bytes.h"
#include "util/clock.h"
#include "util/invariant.h"
#include "util/log.h"
#include "util/macros.h"

#include <errno.h>
#include <inttypes.h>

#define FORGET_PATIENCE (250 * MILLISECOND) /* the kernel forgets just after it unlinks */
#define RECLAIM_PATIENCE (10 * SECOND)
#define STEP_ROWS 256

void orphans_init(struct orphans *orphans)
{
    pthread_mutex_init(&orphans->lock, NULL);
    clock_cond_init(&orphans->changed);
}

/* ---- Truncation in steps ---- */

struct truncation {
    struct inode *inode;
    uint64_t size;
    uint64_t page; /* where the next step starts */
    uint64_t stop; /* how far the last one reached */
    bool marked;   /* an ORPHAN row stands for it */
};

static int mark(struct update *update, const struct truncation *cut, bool unfinished)
{
    struct journal_key key;

    if (cut->marked == unfinished)
        return 0;
    key_orphan(&key, cut->inode->ino);
    return unfinished ? journal_put(update->journal, &key, "", 0)
                      : journal_delete(update->journal, &key);
}

static int truncate_step(struct update *update, void *context)
{
    struct truncation *cut = context;
    struct extent_map map;
    int rc = update_edit_extents(update, cut->inode, &map);

    update->promised = true; /* by space_reserve_drop */
    if (rc == 0)
        rc = extent_step(&map, cut->page, EXTENT_PAGES_MAX, &cut->stop);
    if (rc == 0)
        rc = extent_punch(&map, cut->page, cut->stop);
    if (rc == 0)
        rc = extent_cut_tail(&map, cut->size);
    if (rc)
        return rc;
    map.row->size = min_u64(map.row->size, cut->size);
    return map.row->links ? mark(update, cut, cut->stop < EXTENT_PAGES_MAX) : 0;
}

static int has_orphan_row(struct inode *inode, bool *found)
{
    struct journal_row row = {0};
    int rc;

    key_orphan(&row.key, inode->ino);
    rc = journal_get(inode->fs->journal, NULL, &row);
    *found = rc == 0;
    return rc == -ENOENT ? 0 : rc;
}

int orphan_truncate(struct inode *inode, uint64_t size)
{
    struct truncation cut = {.inode = inode, .size = size, .page = divide_up(size, FS_PAGE_SIZE)};
    int rc = has_orphan_row(inode, &cut.marked);

    if (rc)
        return rc;
    do {
        rc = update_try(inode->fs, JOURNAL_REPLACE, truncate_step, &cut);
        cut.page = cut.stop;
        cut.marked = true;
    } while (rc == 0 && cut.page < EXTENT_PAGES_MAX);
    return rc;
}

/* ---- Deletion in steps ---- */

struct deletion {
    struct inode *inode;
    uint64_t page;
    uint64_t stop;
    bool done;
};

static int delete_xattrs(struct update *update, const struct extent_map *map)
{
    struct journal_row row = {0};

    key_file(&row.key, map->ino, ROW_XATTR);
    for (int count = 0; count < STEP_ROWS && map->row->xattrs; count++) {
        int rc = scene_seek(map->scene, update->journal, KEY_TYPE_PREFIX, &row);

        if (rc == 0)
            rc = update_delete(update, &row.key);
        if (rc)
            return rc == -ENOENT ? -EBADMSG : rc;
        map->row->xattrs--;
    }
    return 0;
}

static int delete_step(struct update *update, void *context)
{
    struct deletion *deletion = context;
    struct journal_key target;
    struct extent_map map;
    int rc = update_edit_extents(update, deletion->inode, &map);

    if (rc == 0)
        rc = extent_step(&map, deletion->page, EXTENT_PAGES_MAX, &deletion->stop);
    if (rc == 0)
        rc = extent_punch(&map, deletion->page, deletion->stop);
    if (rc == 0)
        rc = delete_xattrs(update, &map);
    if (rc || map.row->extent_end || map.row->xattrs)
        return rc;
    if (S_ISLNK(map.row->mode)) {
        key_file(&target, map.ino, ROW_SYMLINK);
        rc = update_delete(update, &target);
    }
    deletion->done = true;
    return rc ? rc : update_remove(update, deletion->inode);
}

/*
 * A failure leaves the ORPHAN row for the next mount, or for fsck. If there was no room to save the
 * rows for a snapshot, the next delete of one tries again too.
 */
static void reclaim(struct inode *inode)
{
    struct content *content = content_of(inode);
    struct deletion deletion = {.inode = inode};
    int rc = 0;

    if (content) {
        pthread_mutex_lock(&content->writeback);
        pthread_rwlock_wrlock(&content->map);
        vmo_adopt_stream_size(content->vmo, 0);
        content->cut = NO_CUT; /* applying it later would store the inode's row again */
    }
    for (; rc == 0 && !deletion.done; deletion.page = deletion.stop)
        rc = update_try(inode->fs, JOURNAL_REPLACE, delete_step, &deletion);
    if (content) {
        pthread_rwlock_unlock(&content->map);
        pthread_mutex_unlock(&content->writeback);
        flush_unlist(content);
    }
    if (rc && rc != -EROFS && rc != -ENOSPC)
        log_line(LOG_ERR, "inode %" PRIu64 " cannot be deleted (%s): run pagerfs fsck", inode->ino,
                 strerror(-rc));
}

/* ---- When an orphan goes ---- */

/* Checks what an inode's flags promise (orphan.h). */
static void check_invariants_locked(struct inode *inode)
{
    if (!CHECK_INVARIANTS)
        return;

    struct orphans *orphans = &inode->fs->orphans;

    /* O1 */
    INVARIANT(!inode->orphan || inode->row.links == 0);

    /* O2 */
    INVARIANT(inode->orphan || !(inode->forgotten || inode->due));

    /* O3 */
    pthread_mutex_lock(&orphans->lock);
    INVARIANT(orphans->reclaiming <= orphans->due);
    INVARIANT(!inode->due || inode->deleted || orphans->reclaiming < orphans->due);
    pthread_mutex_unlock(&orphans->lock);
}

static bool is_open_locked(struct inode *inode)
{
    return inode->content && vmo_child_count(inode->content->vmo) > 0;
}

static void expect_locked(struct inode *inode)
{
    struct orphans *orphans = &inode->fs->orphans;
    bool holds_pages = inode->row.pages || inode->content;

    if (inode->due || !holds_pages || (inode->row.flags & INODE_SWAP))
        return;
    inode->due = true;
    pthread_mutex_lock(&orphans->lock);
    orphans->due++;
    orphans->last_due = clock_now();
    pthread_mutex_unlock(&orphans->lock);
}

static void count_reclaim(struct orphans *orphans, bool finished)
{
    pthread_mutex_lock(&orphans->lock);
    if (finished) {
        orphans->reclaiming--;
        orphans->due--;
        pthread_cond_broadcast(&orphans->changed);
    } else {
        orphans->reclaiming++;
    }
    pthread_mutex_unlock(&orphans->lock);
}

void orphan_adopt(struct inode *inode)
{
    inode_ref(inode);
    pthread_mutex_lock(&inode->lock);
    inode->orphan = true;
    if (!is_open_locked(inode))
        expect_locked(inode);
    check_invariants_locked(inode);
    pthread_mutex_unlock(&inode->lock);
}

bool orphan_is_known(struct inode *inode)
{
    pthread_mutex_lock(&inode->lock);

    bool known = inode->orphan && !inode->forgotten;

    pthread_mutex_unlock(&inode->lock);
    return known;
}

void orphan_revive(struct inode *inode)
{
    struct orphans *orphans = &inode->fs->orphans;

    pthread_mutex_lock(&inode->lock);
    pthread_mutex_lock(&orphans->lock);
    orphans->due -= inode->due;
    pthread_cond_broadcast(&orphans->changed);
    pthread_mutex_unlock(&orphans->lock);
    inode->orphan = inode->due = false;
    check_invariants_locked(inode);
    pthread_mutex_unlock(&inode->lock);
    inode_put(inode); /* the reference that orphan_adopt took */
}

void orphan_review(struct inode *inode)
{
    bool mine = false;
    bool due;

    pthread_mutex_lock(&inode->lock);
    if (inode->orphan && !inode->deleted && !is_open_locked(inode)) {
        expect_locked(inode);
        mine = inode->forgotten;
        inode->deleted = mine;
    }
    due = inode->due;
    check_invariants_locked(inode);
    pthread_mutex_unlock(&inode->lock);
    if (!mine)
        return;
    if (due)
        count_reclaim(&inode->fs->orphans, false);
    reclaim(inode);
    if (due)
        count_reclaim(&inode->fs->orphans, true);
    inode_put(inode); /* the reference that orphan_adopt took */
}

void orphan_forget(struct inode *inode)
{
    pthread_mutex_lock(&inode->lock);
    inode->forgotten = inode->orphan;
    pthread_mutex_unlock(&inode->lock);
    orphan_review(inode);
}

void fs_forget(struct fs *fs, uint64_t ino)
{
    struct inode *inode = inode_find(fs, ino);

    if (inode)
        orphan_forget(inode);
    inode_put(inode);
}

void orphan_wait(struct fs *fs)
{
    struct orphans *orphans = &fs->orphans;
    uint64_t limit = clock_now() + RECLAIM_PATIENCE;
    uint64_t forgotten_by;

    if (fs->options.journal.manual)
        return;
    pthread_mutex_lock(&orphans->lock);
    forgotten_by = orphans->last_due + FORGET_PATIENCE;
    while (orphans->due && clock_now() < (orphans->reclaiming ? limit : forgotten_by))
        clock_wait_until(&orphans->changed, &orphans->lock,
                         orphans->reclaiming ? limit : forgotten_by);
    pthread_mutex_unlock(&orphans->lock);
}

/* ---- Opening and closing the volume ---- */

static int scan_orphans(struct fs *fs, journal_visitor *visit)
{
    struct journal_key first;

    key_orphan(&first, 0);
    return journal_scan(fs->journal, &first, 1, visit, fs);
}

static int recover_one(void *context, const struct journal_row *stored)
{
    struct inode_row row;
    struct inode *inode;
    int rc;

    if (stored->key.length != KEY_INODE_PREFIX)
        return -EBADMSG;
    rc = inode_get(context, get_be64(stored->key.bytes + 1), &inode);
    if (rc)
        return rc == -ESTALE ? -EBADMSG : rc;
    inode_read(inode, &row);
    if (row.links) {
        rc = orphan_truncate(inode, row.size);
    } else {
        orphan_adopt(inode);
        orphan_forget(inode);
    }
    inode_put(inode);
    return rc;
}

int orphan_recover(struct fs *fs)
{
    return scan_orphans(fs, recover_one);
}

/* Under the turn, an orphan that is not marked as one is none that an update is just making. */
static int resume_one(void *context, const struct journal_row *stored)
{
    struct fs *fs = context;
    struct inode *inode;

    if (stored->key.length != KEY_INODE_PREFIX ||
        inode_get(fs, get_be64(stored->key.bytes + 1), &inode))
        return 0;
    history_take_turn(&fs->history);

    bool left = inode->row.links == 0 && !inode->orphan;

    if (left)
        orphan_adopt(inode);
    pthread_mutex_unlock(&fs->history.turn);
    if (left)
        orphan_forget(inode);
    inode_put(inode);
    return 0;
}

int orphan_resume(struct fs *fs)
{
    return scan_orphans(fs, resume_one);
}

static int stop_at_truncation(void *context, const struct journal_row *stored)
{
    struct inode_row row;

    return stored->key.length == KEY_INODE_PREFIX &&
           inode_read_row(context, get_be64(stored->key.bytes + 1), &row) == 0 && row.links > 0;
}

int orphan_find_truncation(struct fs *fs)
{
    int rc = scan_orphans(fs, stop_at_truncation);

    return rc > 0 ? 0 : rc ? rc : -ENOENT;
}

static int forget_one(void *context, const struct journal_row *stored)
{
    if (stored->key.length == KEY_INODE_PREFIX)
        fs_forget(context, get_be64(stored->key.bytes + 1));
    return 0;
}

void orphan_forget_all(struct fs *fs)
{
    scan_orphans(fs, forget_one); /* whatever this misses, recovery finds */
}
