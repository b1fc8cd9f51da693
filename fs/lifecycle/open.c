#include "fs/core/state.h"

#include "fs/core/update.h"
#include "fs/data/file.h"
#include "fs/data/user_pager.h"
#include "fs/snapshot/snapshot.h"
#include "util/bytes.h"
#include "util/macros.h"

#include <errno.h>
#include <stdlib.h>
#include <unistd.h>

#define DEFAULT_FLUSH_MS 5000

static_assert(PAGER_PAGE_SIZE == JOURNAL_PAGE_SIZE, "a cached page is a stored page");

void fs_get_stats(struct fs *fs, struct fs_stats *stats)
{
    const struct counters *counters = &fs->counters;

    *stats = (struct fs_stats){
        .bytes_read = counters->bytes_read,
        .bytes_written = counters->bytes_written,
        .pages_flushed = counters->pages_flushed,
        .pages_swapped = counters->pages_swapped,
        .flushes = counters->flushes,
        .flush_ns = counters->flush_ns,
        .longest_flush_ns = counters->longest_flush_ns,
        .read_errors = counters->read_errors,
        .cached_inodes = inode_cache_count(&fs->inodes),
    };
    pthread_mutex_lock(&fs->files_lock);
    stats->open_files = fs->file_count;
    pthread_mutex_unlock(&fs->files_lock);
}

/* An eighth of the machine's memory, within reason. */
static uint64_t default_cache_size(void)
{
    uint64_t memory = (uint64_t)sysconf(_SC_PHYS_PAGES) * (uint64_t)sysconf(_SC_PAGESIZE);

    return min_u64(max_u64(align_down(memory / 8, MIB), 32 * MIB), GIB);
}

static struct fs *fs_new(const struct fs_options *options)
{
    struct fs *fs = calloc(1, sizeof(*fs));

    if (!fs || transactions_create(fs)) {
        free(fs);
        return NULL;
    }
    fs->options = *options;
    if (!fs->options.cache_size)
        fs->options.cache_size = default_cache_size();
    if (!fs->options.flush_ms)
        fs->options.flush_ms = DEFAULT_FLUSH_MS;
    fs->next_ino = FS_ROOT_INO;
    fs->pruning.arriving_line = NO_LINE;
    pthread_mutex_init(&fs->pruning.lock, NULL);
    pthread_mutex_init(&fs->files_lock, NULL);
    inode_cache_init(&fs->inodes);
    orphans_init(&fs->orphans);
    pool_init(&fs->pool);
    flusher_init(&fs->flusher);
    prefetcher_init(&fs->prefetcher);
    return fs;
}

static void stop_threads(struct fs *fs)
{
    pressure_monitor_stop(&fs->pressure);
    prefetcher_stop(&fs->prefetcher);
    flusher_stop(&fs->flusher);
}

/* Frees all but the journal, which must outlive the pager's last call to `release`. */
static struct journal *fs_free(struct fs *fs)
{
    struct journal *journal = fs->journal;

    if (fs->pager)
        pager_destroy(fs->pager);
    file_free_all(fs);
    transactions_destroy(fs);
    inode_cache_destroy(&fs->inodes);
    pthread_mutex_destroy(&fs->files_lock);
    pthread_mutex_destroy(&fs->pruning.lock);
    history_destroy(&fs->history);
    free(fs);
    return journal;
}

void fs_abandon(struct fs *fs)
{
    struct journal *journal;

    stop_threads(fs);
    journal = fs_free(fs);
    if (journal)
        journal_abandon(journal);
}

int fs_close(struct fs *fs)
{
    int rc = 0;
    int closed;

    stop_threads(fs);
    file_close_all(fs);
    if (!fs->options.journal.read_only) {
        orphan_forget_all(fs);
        rc = flush_all(fs);
    }
    closed = journal_close(fs_free(fs));
    return rc ? rc : closed;
}

static int create_root(struct update *update, void *context)
{
    struct inode_row *root;
    uint64_t ino;
    int rc = update_create(update, &ino, &root);

    (void)context;
    if (rc)
        return rc;
    root->mode = S_IFDIR | 0755;
    root->links = 2;
    root->uid = geteuid();
    root->gid = getegid();
    root->parent = ino;
    root->next_cookie = FIRST_COOKIE;
    return 0;
}

static int open_history(struct fs *fs, struct error *error)
{
    int rc = history_load(&fs->history, fs->journal);

    if (rc == -EBADMSG)
        return error_set(error, rc, "the list of snapshots is damaged: run pagerfs fsck");
    if (rc)
        return error_errno(error, rc, "cannot read the list of snapshots");
    fs->live = scene_of_live(&fs->history);
    rc = fs->options.journal.read_only ? 0 : snapshot_recover(fs);
    if (rc == -EBADMSG)
        return error_set(error, rc, "a snapshot is damaged: run pagerfs fsck");
    return rc ? error_errno(error, rc, "cannot finish interrupted work on snapshots") : 0;
}

/* Opens the journal, the history and the pager, and reads no inode. */
static int open_layers(const char *path, const struct fs_options *options, struct fs **opened,
                       struct error *error)
{
    struct fs *fs = fs_new(options);
    int rc;

    if (!fs)
        return error_errno(error, -ENOMEM, "cannot open the volume");
    rc = journal_open(path, &fs->options.journal, &fs->journal, error);
    if (rc == 0)
        rc = open_history(fs, error);
    if (rc == 0 && (rc = user_pager_create(fs)) != 0)
        error_errno(error, rc, "cannot set up the cache");
    if (rc)
        fs_abandon(fs);
    else
        *opened = fs;
    return rc;
}

int fs_format(const char *path, const struct journal_layout *layout, struct error *error)
{
    struct fs_options options = {
        .journal = {.manual = true, .index_directory = layout->index_directory},
        .cache_size = FS_CACHE_MIN,
    };
    struct fs *fs = NULL;
    int rc = journal_format(path, layout, error);

    if (rc == 0)
        rc = open_layers(path, &options, &fs, error);
    if (rc || !fs)
        return rc;
    rc = update_run(fs, JOURNAL_NEW, create_root, NULL);
    if (rc)
        fs_abandon(fs);
    else
        rc = fs_close(fs);
    return rc ? error_errno(error, rc, "cannot write the root directory") : 0;
}

static int read_counter(struct fs *fs)
{
    uint8_t value[8];
    struct journal_row row = {.value = value, .capacity = sizeof(value)};
    int rc;

    key_counter(&row.key);
    rc = journal_get(fs->journal, NULL, &row);
    if (rc)
        return rc;
    if (row.length != sizeof(value))
        return -EBADMSG;

    uint64_t counter = get_le64(value);

    /* A failed create uses a number and stores nothing, yet a snapshot may cover it (H1). */
    fs->next_ino = max_u64(counter, fs->history.live_keeper.next_ino);
    return counter > FS_ROOT_INO && counter <= INO_LIMIT ? 0 : -EBADMSG;
}

static int read_root(struct fs *fs, struct error *error)
{
    struct stat root;
    int rc = read_counter(fs);

    if (rc == 0)
        rc = fs_getattr(fs, FS_ROOT_INO, &root);
    if (rc == 0 && S_ISDIR(root.st_mode))
        return 0;
    if (rc == -ENOMEM)
        return error_errno(error, rc, "cannot read the root directory");
    return error_set(error, -EBADMSG, "the root directory is damaged: run pagerfs fsck");
}

static int start(struct fs *fs, struct error *error)
{
    bool writable = !fs->options.journal.read_only;
    int rc = writable ? orphan_recover(fs) : 0;

    if (rc == -EBADMSG)
        return error_set(error, rc, "an interrupted delete is damaged: run pagerfs fsck");
    if (rc)
        return error_errno(error, rc, "cannot finish interrupted deletes");
    if (writable)
        pool_balance(fs);
    if (fs->options.journal.manual)
        return 0;
    rc = prefetcher_start(&fs->prefetcher);
    if (rc == 0 && writable)
        rc = flusher_start(fs);
    if (rc)
        return error_errno(error, rc, "cannot start a thread");
    pressure_monitor_start(&fs->pressure, fs->pager);
    return 0;
}

int fs_open(const char *path, const struct fs_options *options, struct fs **opened,
            struct error *error)
{
    struct fs *fs = NULL;
    int rc;

    if (options->cache_size && options->cache_size < FS_CACHE_MIN)
        return error_set(error, -EINVAL, "the cache must be at least %u MiB",
                         (unsigned)(FS_CACHE_MIN / MIB));
    rc = open_layers(path, options, &fs, error);
    if (rc || !fs)
        return rc;
    rc = read_root(fs, error);
    if (rc == 0)
        rc = start(fs, error);
    if (rc)
        fs_abandon(fs);
    else
        *opened = fs;
    return rc;
}
