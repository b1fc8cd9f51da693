/* A tree's file and its head: opening it, making it, and making it again when it is damaged. */
#include "journal/index/tree_private.h"

#include "journal/disk/host_file.h"
#include "journal/index/check_lmdb.h"
#include "journal/index/guard.h"
#include "util/log.h"

#include <fcntl.h>
#include <libgen.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#define READ_AHEAD_MAX (8 * MIB)
#define READ_AHEAD_STEP (128 * KIB) /* Linux cuts one request short at the device's window */

/* ---- The head ---- */

static const uint8_t head_key = 0;

int head_put(struct batch *batch, const struct tree_head *head, const struct root *root)
{
    MDB_val stored = {head_size(head, root), NULL};
    MDB_val key = {1, (void *)&head_key};
    int rc = batch_screen(batch, &key);

    if (rc == 0)
        rc = mdb_cursor_put(batch->cursor, &key, &stored, MDB_RESERVE);
    if (rc)
        return rc;
    head_encode(head, root, stored.mv_data);
    return 0;
}

struct head_search {
    MDB_cursor *cursor;
    MDB_val stored;
    uint8_t *copy;
};

static int find_head(void *context)
{
    struct head_search *search = context;

    return mdb_cursor_get(search->cursor, &(MDB_val){1, (void *)&head_key}, &search->stored,
                          MDB_SET);
}

static int copy_head(void *context)
{
    const struct head_search *search = context;

    memcpy(search->copy, search->stored.mv_data, search->stored.mv_size);
    return 0;
}

static int load_head(struct index *index, struct tree_head *head)
{
    struct head_search search = {.cursor = index->readers[0].cursor};
    size_t length;

    if (guard_run(find_head, &search) || search.stored.mv_size > index->size)
        return -EBADMSG;
    length = search.stored.mv_size;
    search.copy = malloc(length + 1);
    if (!search.copy)
        return -ENOMEM;
    if (guard_run(copy_head, &search) == 0 &&
        head_decode(search.copy, length, head, &index->root) == 0)
        return 0;
    free(search.copy);
    return -EBADMSG;
}

/* Each page that a lookup finds missing is a read of its own, so a small file is fetched now. */
static void read_ahead(struct index *index)
{
    MDB_envinfo info;
    int fd;

    if (index_used(index) > READ_AHEAD_MAX || mdb_env_info(index->env, &info) ||
        mdb_env_get_fd(index->env, &fd))
        return;

    /* Those in use lie among as many old copies. */
    uint64_t end = min_u64((info.me_last_pgno + 1) * index->page_size, 2 * READ_AHEAD_MAX);

    for (uint64_t offset = 0; offset < end; offset += READ_AHEAD_STEP)
        posix_fadvise(fd, (off_t)offset, READ_AHEAD_STEP, POSIX_FADV_WILLNEED);
}

int tree_open(const char *path, bool read_only, struct index **result, struct tree_head *head,
              struct error *error)
{
    struct index *index;
    int rc = index_attach(path, read_only, &index, error);

    if (rc)
        return rc;
    rc = load_head(index, head);
    if (rc) {
        index_close(index);
        return error_set(error, rc, "the index is damaged, unfinished or of another format");
    }
    index->is_tree = index->has_head = true;
    index->whole = head->whole;
    for (int i = 0; i < INDEX_READERS; i++)
        index->readers[i].root = index->root;
    read_ahead(index);
    *result = index;
    return 0;
}

/* ---- A new file ---- */

/* Root may be at work on another user's volume, which that user must still be able to mount. */
static void give_to_owner(int fd, const char *path)
{
    char *copy = geteuid() == 0 ? strdup(path) : NULL;
    struct stat directory;

    if (copy && stat(dirname(copy), &directory) == 0 &&
        fchown(fd, directory.st_uid, directory.st_gid) != 0)
        log_line(LOG_WARNING, "cannot give the index to the owner of its directory");
    free(copy);
}

/*
 * The file is emptied where it is, which needs no more of the host than it had. Through a link
 * that would destroy some other file, so then only the name is taken. The flush keeps a crash from
 * bringing back the old head above new pages.
 */
static int empty_file(const char *path)
{
    struct stat status;
    bool exists = lstat(path, &status) == 0;
    int fd;
    int rc;

    if (exists && (!S_ISREG(status.st_mode) || status.st_nlink > 1)) {
        if (unlink(path) != 0)
            return -errno;
        exists = false;
    }
    fd = open(path, O_WRONLY | O_NOFOLLOW | O_CLOEXEC | (exists ? 0 : O_CREAT | O_EXCL), 0600);
    if (fd < 0)
        return -errno;
    rc = exists && (ftruncate(fd, 0) != 0 || fsync(fd) != 0) ? -errno : 0;
    if (!exists)
        give_to_owner(fd, path);
    file_keep_in_place(fd);
    close(fd);
    return rc;
}

int tree_create(const char *path, uint64_t size, struct index **result)
{
    int rc = path ? empty_file(path) : index_attach_nameless(result);

    if (rc == 0 && path)
        rc = index_attach_empty(path, size, result);
    if (rc == 0)
        (*result)->is_tree = true;
    return rc;
}

/* ---- Healing ---- */

void tree_set_source(struct index *index, const struct tree_source *source,
                     const struct edition *edition)
{
    index->source = *source;
    index->edition = *edition;
}

unsigned tree_rebuilds(struct index *index)
{
    return index->rebuilds;
}

struct healing {
    struct index *index;
    bool started;
    struct index *fresh;
};

/* Lookups go on while the archive is checked, and wait from here on. */
static int start_afresh(void *damaged, struct index **fresh)
{
    struct healing *healing = damaged;
    struct index *index = healing->index;
    int rc;

    for (int i = 0; i < INDEX_READERS; i++)
        pthread_mutex_lock(&index->readers[i].lock);
    pthread_mutex_lock(&index->grow_lock);
    healing->started = true;
    index_detach(index);
    rc = tree_create(index->source.path, index->size, &healing->fresh);
    *fresh = healing->fresh;
    return rc;
}

int tree_heal_locked(struct index *index, const struct edition *edition)
{
    struct healing healing = {.index = index};
    int rc = index->source.rebuild(index->source.context, edition, start_afresh, &healing);

    if (!healing.started)
        return rc;
    if (rc == 0)
        rc = index_adopt(index, healing.fresh);
    else
        index_close(healing.fresh);
    if (rc == 0)
        index->rebuilds++;
    pthread_mutex_unlock(&index->grow_lock);
    for (int i = 0; i < INDEX_READERS; i++)
        pthread_mutex_unlock(&index->readers[i].lock);
    return rc;
}

/* A caller that reads is told of no ENOSPC or ENOENT, which would mean something else to it. */
int tree_heal(struct index *index, unsigned rebuilds)
{
    int rc = 0;

    pthread_mutex_lock(&index->write_lock);
    if (!index->source.rebuild || index->past_healing)
        rc = -EBADMSG;
    else if (index->rebuilds == rebuilds)
        rc = tree_heal_locked(index, &index->edition);
    index->past_healing = rc == -EBADMSG;
    /* LMDB refuses all further use of a transaction that met damage. */
    if (rc && !index->faulted)
        index_refresh(index);
    pthread_mutex_unlock(&index->write_lock);
    return rc == 0 || rc == -EBADMSG || rc == -ENOMEM ? rc : -EIO;
}

static int pass_row(void *context, struct lmdb_bytes key, struct lmdb_bytes value)
{
    (void)context;
    (void)key;
    (void)value;
    return 0;
}

/* Returns 1 if LMDB's own structure is damaged, which a lookup may not mind but a write would. */
static int check_pages(struct index *index)
{
    struct lmdb_reader reader;
    int rc;

    pthread_mutex_lock(&index->write_lock);
    rc = lmdb_reader_init(&reader, index->fd);
    if (rc == 0)
        rc = lmdb_walk(&reader, reader.newest, LMDB_TREE, pass_row, NULL);
    pthread_mutex_unlock(&index->write_lock);
    return rc ? rc : reader.faults || reader.bad_metas;
}

int tree_verify(struct index *index)
{
    unsigned rebuilds = index->rebuilds;
    int rc = check_pages(index);

    if (rc > 0)
        rc = tree_heal(index, rebuilds);
    /* It may still give every row, and so be good enough to mend the archive from. */
    return rc && rc != -EBADMSG ? rc : tree_read_all(index);
}
