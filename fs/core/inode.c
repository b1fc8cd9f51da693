#include "fs/core/inode.h"

#include "fs/core/content.h"
#include "fs/core/random.h"
#include "fs/core/state.h"
#include "fs/core/update.h"
#include "util/hash.h"
#include "util/invariant.h"
#include "util/macros.h"

#include <errno.h>
#include <inttypes.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define IDLE_INODES_MAX 8192
#define DAY_SECONDS 86400

void inode_cache_init(struct inode_cache *cache)
{
    pthread_mutex_init(&cache->lock, NULL);
    TAILQ_INIT(&cache->idle);
}

static void inode_free(struct inode *inode)
{
    if (inode->content)
        content_free(inode->content);
    pthread_mutex_destroy(&inode->lock);
    free(inode->name);
    free(inode);
}

void inode_cache_destroy(struct inode_cache *cache)
{
    struct inode *inode = cache->table;

    HASH_CLEAR(hash, cache->table);
    while (inode) {
        struct inode *next = inode->hash.next;

        inode_free(inode);
        inode = next;
    }
    pthread_mutex_destroy(&cache->lock);
}

size_t inode_cache_count(struct inode_cache *cache)
{
    size_t count;

    pthread_mutex_lock(&cache->lock);
    count = HASH_CNT(hash, cache->table);
    pthread_mutex_unlock(&cache->lock);
    return count;
}

static struct inode *find_locked(struct inode_cache *cache, uint64_t ino)
{
    struct inode *inode;

    HASH_FIND_BYHASHVALUE(hash, cache->table, &ino, sizeof(ino), hash_number(ino), inode);
    if (inode && inode->references++ == 0) {
        TAILQ_REMOVE(&cache->idle, inode, idle_link);
        cache->idle_count--;
    }
    return inode;
}

int inode_find_scene(struct fs *fs, uint64_t ino, struct scene *scene)
{
    struct snapshot snapshot;

    if (ino_is_live(ino))
        *scene = fs->live;
    else if (history_find_number(&fs->history, (uint32_t)(ino >> INO_BITS), &snapshot) == 0)
        *scene = scene_of_snapshot(&fs->history, &snapshot);
    else
        return -ESTALE;
    return 0;
}

static int enter_locked(struct fs *fs, uint64_t ino, const struct scene *scene,
                        const struct inode_row *row, struct inode **entered)
{
    struct inode *inode = calloc(1, sizeof(*inode));

    if (!inode)
        return -ENOMEM;
    inode->fs = fs;
    inode->ino = ino;
    inode->scene = *scene;
    inode->scene.fleeting = row->flags & INODE_SWAP;
    inode->row = *row;
    inode->references = 1;
    pthread_mutex_init(&inode->lock, NULL);
    HASH_ADD_BYHASHVALUE(hash, fs->inodes.table, ino, sizeof(ino), hash_number(ino), inode);
    if (!inode->hash.tbl) {
        inode_free(inode);
        return -ENOMEM;
    }
    *entered = inode;
    return 0;
}

static int read_row(const struct scene *scene, uint64_t ino, struct inode_row *row)
{
    uint8_t value[INODE_ROW_SIZE];
    struct journal_row stored = {.value = value, .capacity = sizeof(value)};

    key_file(&stored.key, ino, ROW_INODE);

    int rc = scene_get(scene, NULL, &stored);

    if (rc)
        return rc == -ENOENT ? -ESTALE : rc;
    return inode_row_decode(&stored, row);
}

/* One link says that the subdirectories are not counted. The owner and times are the root's. */
static int load_shelf_locked(struct fs *fs, uint64_t ino, struct inode **inode)
{
    struct inode_row root;
    int rc = read_row(&fs->live, FS_ROOT_INO, &root);

    if (rc)
        return rc;

    struct inode_row row = {.mode = S_IFDIR | 0555, .links = 1, .uid = root.uid, .gid = root.gid};

    row.atime = row.mtime = row.ctime = row.btime = root.btime;
    return enter_locked(fs, ino, &fs->live, &row, inode);
}

/* The lock is held across the read, or a row that changed meanwhile could be entered stale. */
static int load_locked(struct fs *fs, uint64_t ino, struct inode **inode)
{
    struct inode_row row;
    struct scene scene;

    if (ino == SHELF_TOP_INO || ino == SHELF_INO)
        return load_shelf_locked(fs, ino, inode);

    int rc = inode_find_scene(fs, ino, &scene);

    if (rc || (rc = read_row(&scene, ino, &row)) != 0)
        return rc;
    if (!ino_is_live(ino) && row.links == 0) /* H5 */
        return -ESTALE;
    return enter_locked(fs, ino, &scene, &row, inode);
}

int inode_new(struct fs *fs, uint64_t ino, struct inode **inode)
{
    int rc;

    pthread_mutex_lock(&fs->inodes.lock);
    rc = enter_locked(fs, ino, &fs->live, &(struct inode_row){0}, inode);
    pthread_mutex_unlock(&fs->inodes.lock);
    return rc;
}

int inode_draw_generation(uint32_t *generation)
{
    do {
        uint64_t number;
        int rc = random_draw(&number);

        if (rc)
            return rc;
        *generation = (uint32_t)number;
    } while (*generation == 0);
    return 0;
}

struct inode *inode_find(struct fs *fs, uint64_t ino)
{
    struct inode *inode;

    pthread_mutex_lock(&fs->inodes.lock);
    inode = find_locked(&fs->inodes, ino);
    pthread_mutex_unlock(&fs->inodes.lock);
    return inode;
}

bool inode_is_deleted(struct inode *inode)
{
    return inode->deleted;
}

bool inode_has_fixed_names(struct fs *fs, uint64_t ino)
{
    struct inode *inode = inode_find(fs, ino);
    bool fixed = inode && inode->names_fixed;

    inode_put(inode);
    return fixed;
}

void inode_note_name(struct fs *fs, uint64_t ino, const char *name)
{
    struct inode *inode = inode_find(fs, ino);

    if (!inode)
        return;
    pthread_mutex_lock(&inode->lock);
    if (S_ISREG(inode->row.mode) && (!inode->name || strcmp(inode->name, name) != 0)) {
        free(inode->name);
        inode->name = strdup(name);
    }
    pthread_mutex_unlock(&inode->lock);
    inode_put(inode);
}

char *inode_label(struct inode *inode, char label[INODE_LABEL_SIZE])
{
    int length = snprintf(label, INODE_LABEL_SIZE, "inode %" PRIu64, inode->ino);

    pthread_mutex_lock(&inode->lock);
    if (inode->name)
        snprintf(label + length, INODE_LABEL_SIZE - (size_t)length, " (%s)", inode->name);
    pthread_mutex_unlock(&inode->lock);
    return label;
}

int inode_get(struct fs *fs, uint64_t ino, struct inode **found)
{
    struct inode *inode;
    int rc = 0;

    pthread_mutex_lock(&fs->inodes.lock);
    inode = find_locked(&fs->inodes, ino);
    if (!inode)
        rc = load_locked(fs, ino, &inode);
    pthread_mutex_unlock(&fs->inodes.lock);
    if (rc)
        return rc;
    if (scene_is_deleted(&inode->scene))
        inode->deleted = true;
    if (inode_is_deleted(inode)) {
        inode_put(inode);
        return -ESTALE;
    }
    *found = inode;
    return 0;
}

struct inode *inode_ref(struct inode *inode)
{
    inode->references++;
    return inode;
}

/* Takes in an inode that lost its last reference, and returns the one that must go, if any. */
static struct inode *retire_locked(struct inode_cache *cache, struct inode *inode)
{
    if (!inode_is_deleted(inode)) {
        TAILQ_INSERT_TAIL(&cache->idle, inode, idle_link);
        if (++cache->idle_count <= IDLE_INODES_MAX)
            return NULL;
        inode = TAILQ_FIRST(&cache->idle);
        TAILQ_REMOVE(&cache->idle, inode, idle_link);
        cache->idle_count--;
    }
    HASH_DELETE(hash, cache->table, inode);
    return inode;
}

static bool put_unless_last(struct inode *inode)
{
    unsigned references = inode->references;

    while (references > 1) {
        if (atomic_compare_exchange_weak(&inode->references, &references, references - 1))
            return true;
    }
    return false;
}

void inode_put(struct inode *inode)
{
    struct inode_cache *cache;
    struct inode *victim = NULL;

    if (!inode || put_unless_last(inode))
        return;
    cache = &inode->fs->inodes;
    pthread_mutex_lock(&cache->lock);
    if (--inode->references == 0)
        victim = retire_locked(cache, inode);
    pthread_mutex_unlock(&cache->lock);
    if (!victim)
        return;
    /* C4 (content.h). Nobody else can reach it now, so no lock is needed. */
    INVARIANT(!victim->content || !(victim->content->listed || victim->content->closed_at));
    inode_free(victim);
}

void inode_read(struct inode *inode, struct inode_row *row)
{
    pthread_mutex_lock(&inode->lock);
    *row = inode->row;
    pthread_mutex_unlock(&inode->lock);
}

void inode_written(struct inode *inode)
{
    pthread_mutex_lock(&inode->lock);
    clock_gettime(CLOCK_REALTIME, &inode->written);
    inode->writes++;
    pthread_mutex_unlock(&inode->lock);
}

int inode_read_row(struct fs *fs, uint64_t ino, struct inode_row *row)
{
    struct inode *inode;
    int rc = inode_get(fs, ino, &inode);

    if (rc)
        return rc;
    inode_read(inode, row);
    inode_put(inode);
    return 0;
}

uint64_t inode_read_current(struct inode *inode, struct inode_row *row)
{
    struct content *content = content_of(inode);
    uint64_t writes;

    if (content)
        content_notice_stores(content);
    pthread_mutex_lock(&inode->lock);
    *row = inode->row;
    writes = inode->writes;
    if (writes)
        row->mtime = row->ctime = inode->written;
    pthread_mutex_unlock(&inode->lock);
    return writes;
}

/*
 * The pages that are on their way to the file's extents: dirty, and then perhaps swapped. Looking
 * in that order, and at the row last, may count one twice but cannot miss it.
 */
static uint64_t count_unflushed(struct content *content)
{
    struct vmo_stats stats = {0};
    struct inode_row swap = {0};

    vmo_query_stats(content->vmo, false, &stats);
    if (content->transactional) {
        pthread_rwlock_rdlock(&content->map);
        if (content->swap)
            inode_read(content->swap, &swap);
        pthread_rwlock_unlock(&content->map);
    }
    return stats.dirty_pages + swap.pages;
}

/* They count as allocated, as far as the size leaves room for them. */
static void add_unflushed(struct content *content, uint64_t pages, struct inode_row *row)
{
    row->size = vmo_stream_size(content->vmo);
    row->pages =
        max_u64(row->pages, min_u64(row->pages + pages, divide_up(row->size, FS_PAGE_SIZE)));
}

/* The attributes that a program sees, with the size and times that are not flushed yet. */
static void inode_stat(struct inode *inode, struct stat *attr)
{
    struct content *content = content_of(inode);
    uint64_t unflushed = content ? count_unflushed(content) : 0;
    struct inode_row row;

    inode_read_current(inode, &row);
    if (content)
        add_unflushed(content, unflushed, &row);
    *attr = (struct stat){
        .st_ino = inode->ino,
        .st_mode = row.mode,
        .st_nlink = row.links,
        .st_uid = row.uid,
        .st_gid = row.gid,
        .st_rdev = row.rdev,
        .st_size = (off_t)row.size,
        .st_blksize = FS_PAGE_SIZE,
        .st_blocks = (blkcnt_t)(row.pages * (FS_PAGE_SIZE / 512)),
        .st_atim = row.atime,
        .st_mtim = row.mtime,
        .st_ctim = row.ctime,
    };
}

int fs_getattr(struct fs *fs, uint64_t ino, struct stat *attr)
{
    struct inode *inode;
    int rc = inode_get(fs, ino, &inode);

    if (rc)
        return rc;
    inode_stat(inode, attr);
    inode_put(inode);
    return 0;
}

int fs_get_birth(struct fs *fs, uint64_t ino, struct fs_birth *birth)
{
    struct inode_row row;
    int rc = inode_read_row(fs, ino, &row);

    if (rc == 0)
        *birth = (struct fs_birth){row.btime, row.generation};
    return rc;
}

static bool later(struct timespec a, struct timespec b)
{
    return a.tv_sec > b.tv_sec || (a.tv_sec == b.tv_sec && a.tv_nsec > b.tv_nsec);
}

/* Times in the future do not count, or every read would store atime again. */
static bool relatime_is_due(const struct inode_row *row)
{
    struct timespec now;

    clock_gettime(CLOCK_REALTIME, &now);
    return (!later(row->atime, row->mtime) && !later(row->mtime, now)) ||
           (!later(row->atime, row->ctime) && !later(row->ctime, now)) ||
           row->atime.tv_sec <= now.tv_sec - DAY_SECONDS;
}

void inode_accessed(struct inode *inode)
{
    struct inode_row current;
    struct inode_row *row;
    struct update update;
    int rc;

    if (inode->fs->options.no_atime || !ino_is_live(inode->ino))
        return;
    inode_read_current(inode, &current);
    if (current.flags & FS_NO_ATIME)
        return;
    if (!inode->fs->options.strict_atime && !relatime_is_due(&current))
        return;
    /* It takes room only if a snapshot saves the row, and then must leave that of deletes. */
    if (update_begin(inode->fs, JOURNAL_NEW, &update))
        return;
    rc = update_edit(&update, inode->ino, &row);
    if (rc == 0)
        row->atime = update.now;
    update_end(&update, rc);
}
