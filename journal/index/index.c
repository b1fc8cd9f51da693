/* The index's file and its map. */
#include "journal/index/index_private.h"

#include "journal/disk/host_file.h"
#include "journal/index/guard.h"
#include "util/log.h"
#include "util/macros.h"

#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <unistd.h>

#define SIZE_STEP (256 * KIB)

int index_errno(int code)
{
    if (code == MDB_NOTFOUND)
        return -ENOENT;
    if (code == MDB_MAP_FULL)
        return -ENOSPC;
    return code < 0 ? -EBADMSG : -code;
}

/* The flags come from the file each time, and LMDB aborts if they no longer suit the cursor. */
void reader_renew(struct reader *reader)
{
    unsigned flags = 0;

    mdb_txn_reset(reader->txn);
    reader->usable = mdb_txn_renew(reader->txn) == 0 &&
                     mdb_dbi_flags(reader->txn, mdb_cursor_dbi(reader->cursor), &flags) == 0 &&
                     flags == 0 && mdb_cursor_renew(reader->txn, reader->cursor) == 0;
}

struct reader *index_lock_reader(struct index *index)
{
    for (int i = 0; i < INDEX_READERS; i++)
        if (pthread_mutex_trylock(&index->readers[i].lock) == 0)
            return &index->readers[i];
    pthread_mutex_lock(&index->readers[INDEX_READERS - 1].lock);
    return &index->readers[INDEX_READERS - 1];
}

int index_get(struct index *index, struct journal_row *row)
{
    return index->is_tree ? tree_get(index, row) : flat_get(index, row);
}

int index_seek(struct index *index, const struct query *query, struct journal_row *row)
{
    return index->is_tree ? tree_seek(index, query, row) : flat_seek(index, query, row);
}

static int remap(struct index *index)
{
    int rc;

    for (int i = 0; i < INDEX_READERS; i++) {
        pthread_mutex_lock(&index->readers[i].lock);
        mdb_txn_reset(index->readers[i].txn);
        index->readers[i].usable = false;
        index->readers[i].root = index->root;
    }
    index->map_size = index->size;
    rc = mdb_env_set_mapsize(index->env, index->map_size);
    index->unmapped = rc != 0;
    for (int i = 0; rc == 0 && i < INDEX_READERS; i++)
        reader_renew(&index->readers[i]);
    index_locate_map(index);
    for (int i = 0; i < INDEX_READERS; i++)
        pthread_mutex_unlock(&index->readers[i].lock);
    if (rc)
        log_line(LOG_ERR, "cannot map the index: %s", mdb_strerror(rc));
    return rc ? -EIO : 0;
}

static void measure(struct index *index)
{
    MDB_stat stat;

    if (mdb_env_stat(index->env, &stat) == 0)
        index->used =
            (stat.ms_branch_pages + stat.ms_leaf_pages + stat.ms_overflow_pages) * stat.ms_psize;
}

int index_refresh(struct index *index)
{
    if (index->unmapped)
        return -EIO;
    measure(index);
    if (index->map_size != index->size)
        return remap(index);
    for (int i = 0; i < INDEX_READERS; i++) {
        pthread_mutex_lock(&index->readers[i].lock);
        reader_renew(&index->readers[i]);
        index->readers[i].root = index->root;
        pthread_mutex_unlock(&index->readers[i].lock);
    }
    return 0;
}

int index_allocate(struct index *index, uint64_t size)
{
    int rc = 0;

    size = align_up(size, SIZE_STEP);
    pthread_mutex_lock(&index->grow_lock);
    if (size > index->size) {
        rc = file_allocate(index->fd, index->size, size);
        if (rc == 0)
            index->size = size;
    }
    pthread_mutex_unlock(&index->grow_lock);
    return rc;
}

uint64_t index_size(struct index *index)
{
    return index->size;
}

uint64_t index_used(struct index *index)
{
    return index->used;
}

uint64_t index_page_size(const struct index *index)
{
    return index->page_size;
}

uint64_t index_host_room(struct index *index)
{
    struct statvfs host;
    uint64_t room;

    if (fstatvfs(index->fd, &host) != 0 || host.f_blocks == 0)
        return UINT64_MAX / 2; /* it does not say */
    /* The host needs a little for its own records of the file. */
    room = (uint64_t)host.f_bavail * host.f_frsize;
    return align_down(room - min_u64(room, SIZE_STEP), SIZE_STEP);
}

bool index_is_tree(const struct index *index)
{
    return index->is_tree;
}

struct checkpoint index_checkpoint(struct index *index)
{
    return index->checkpoint;
}

static void on_assert(MDB_env *env, const char *message)
{
    (void)env;
    log_line(LOG_ERR, "the index is damaged: %s", message);
    guard_escape();
}

struct opening {
    struct index *index;
    const char *path;
    unsigned flags;
};

static int open_readers(struct index *index)
{
    unsigned flags = 0;
    int rc = 0;

    for (int i = 0; rc == 0 && i < INDEX_READERS; i++) {
        struct reader *reader = &index->readers[i];

        rc = mdb_txn_begin(index->env, NULL, MDB_RDONLY, &reader->txn);
        if (rc == 0)
            rc = mdb_dbi_open(reader->txn, NULL, 0, &index->dbi);
        if (rc == 0)
            rc = mdb_dbi_flags(reader->txn, index->dbi, &flags);
        if (rc == 0)
            rc = flags ? MDB_CORRUPTED : mdb_cursor_open(reader->txn, index->dbi, &reader->cursor);
        reader->usable = rc == 0;
    }
    return rc;
}

/* LMDB would raise SIGBUS on a page past the end of the file. */
static bool file_holds_every_page(struct index *index)
{
    uint64_t size = index->page_size;
    MDB_envinfo info;

    return mdb_env_info(index->env, &info) == 0 && size >= BLOCK && (size & (size - 1)) == 0 &&
           info.me_last_pgno < index->size / size;
}

static int open_environment(void *context)
{
    const struct opening *opening = context;
    struct index *index = opening->index;
    MDB_stat stat;
    int fd;
    int rc = mdb_env_set_mapsize(index->env, index->size);

    if (rc == 0)
        rc = mdb_env_set_assert(index->env, on_assert);
    if (rc == 0)
        rc = mdb_env_open(index->env, opening->path, opening->flags, 0600);
    if (rc == 0)
        rc = mdb_env_get_fd(index->env, &fd);
    if (rc == 0)
        rc = mdb_env_stat(index->env, &stat);
    if (rc)
        return rc;
    index->page_size = stat.ms_psize;
    fcntl(fd, F_SETFD, FD_CLOEXEC);
    index->fd = fcntl(fd, F_DUPFD_CLOEXEC, 0);
    if (index->fd < 0)
        return errno;
    if (!file_holds_every_page(index))
        return MDB_PAGE_NOTFOUND;
    measure(index);
    return open_readers(index);
}

static struct index *index_new(uint64_t size)
{
    struct index *index = calloc(1, sizeof(*index));

    if (!index || mdb_env_create(&index->env) != 0) {
        free(index);
        return NULL;
    }
    pthread_mutex_init(&index->write_lock, NULL);
    pthread_mutex_init(&index->grow_lock, NULL);
    for (int i = 0; i < INDEX_READERS; i++)
        pthread_mutex_init(&index->readers[i].lock, NULL);
    index->size = index->map_size = size;
    index->fd = -1;
    return index;
}

static int attach(struct index *index, const char *path, bool read_only, struct error *error)
{
    /* Read-ahead suits the tools, which scan; it would swell a daemon, which looks rows up. */
    unsigned mode = read_only ? MDB_RDONLY : MDB_NORDAHEAD;
    struct opening opening = {index, path, MDB_NOSUBDIR | MDB_NOLOCK | MDB_NOTLS | mode};
    int rc = guard_run(open_environment, &opening);

    if (rc == MDB_PAGE_NOTFOUND)
        return error_set(error, -EBADMSG, "the index is shorter than it says");
    /* A damaged size shows as a map or a read that cannot be made. */
    if (rc < 0 || rc == EINVAL || rc == ENOENT)
        return error_set(error, -EBADMSG, "the index's header is damaged");
    if (rc == ENOMEM)
        return error_set(error, -ENOMEM,
                         "cannot map the index: memory is short, or it is damaged and needs "
                         "pagerfs fsck");
    return rc ? error_errno(error, -rc, "cannot open the index") : 0;
}

static int load_checkpoint(struct index *index, struct error *error)
{
    uint8_t value[CHECKPOINT_ROW_SIZE];
    struct journal_row row = {.value = value, .capacity = sizeof(value)};

    own_key(&row.key, OWN_CHECKPOINT);
    if (index_get(index, &row) || checkpoint_decode(&row, &index->checkpoint))
        return error_set(error, -EBADMSG, "the index has no sound checkpoint");
    return 0;
}

int index_attach(const char *path, bool read_only, struct index **result, struct error *error)
{
    struct index *index;
    struct stat status;
    int rc;

    if (stat(path, &status) != 0)
        return errno == ENOENT ? error_set(error, -EBADMSG, "the index is missing")
                               : error_errno(error, -errno, "cannot open the index");
    /* LMDB would make an empty file into a new database. */
    if (!S_ISREG(status.st_mode) || (uint64_t)status.st_size < 3 * BLOCK)
        return error_set(error, -EBADMSG, "the index is truncated");
    index = index_new(align_down((uint64_t)status.st_size, BLOCK));
    if (!index)
        return error_errno(error, -ENOMEM, "cannot open the index");
    rc = attach(index, path, read_only, error);
    if (rc) {
        index_close(index);
        return rc;
    }
    index_locate_map(index);
    *result = index;
    return 0;
}

int index_open(const char *path, bool read_only, struct index **result, struct error *error)
{
    struct index *index = NULL;
    int rc = index_attach(path, read_only, &index, error);

    if (index)
        rc = load_checkpoint(index, error);
    if (rc)
        index_close(index);
    else
        *result = index;
    return rc;
}

int index_attach_empty(const char *path, uint64_t size, struct index **result)
{
    struct index *index = index_new(SIZE_STEP);
    int rc = index ? attach(index, path, false, NULL) : -ENOMEM;

    if (rc == 0)
        rc = file_allocate(index->fd, 0, index->size);
    if (rc) {
        index_close(index);
        return rc;
    }
    index_allocate(index, min_u64(size, index_host_room(index)));
    *result = index;
    return 0;
}

int index_create(const char *path, const struct checkpoint *checkpoint, struct error *error)
{
    const struct overlay nothing = {0};
    int fd = open(path, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600);
    struct index *index = NULL;
    int rc;

    if (fd < 0)
        return error_errno(error, -errno, "cannot create the index");
    file_keep_in_place(fd);
    close(fd);
    rc = index_attach_empty(path, 0, &index);
    /* Twice, so that each of LMDB's two meta pages leads to it. */
    for (int i = 0; rc == 0 && i < 2; i++)
        rc = index_apply(index, &nothing, checkpoint, true);
    index_close(index);
    if (rc == 0)
        return 0;
    unlink(path);
    return error_errno(error, rc, "cannot create the index");
}

int index_attach_nameless(struct index **result)
{
    const char *parent = secure_getenv("TMPDIR");
    char *path;
    int fd;
    int rc;

    if (asprintf(&path, "%s/pagerfs-XXXXXX", parent && *parent ? parent : "/var/tmp") < 0)
        return -ENOMEM;
    fd = mkostemp(path, O_CLOEXEC);
    rc = fd < 0 ? -errno : index_attach_empty(path, 0, result);
    if (fd >= 0) {
        unlink(path);
        close(fd);
    }
    free(path);
    if (fd < 0 || rc)
        return rc;
    (*result)->nameless = true;
    mdb_env_set_flags((*result)->env, MDB_NOSYNC, 1);
    return 0;
}

int index_create_nameless(const struct checkpoint *checkpoint, struct index **result)
{
    const struct overlay nothing = {0};
    struct index *index = NULL;
    int rc = index_attach_nameless(&index);

    if (index)
        rc = index_apply(index, &nothing, checkpoint, true);
    if (rc)
        index_close(index);
    else
        *result = index;
    return rc;
}

void index_detach(struct index *index)
{
    for (int i = 0; i < INDEX_READERS; i++) {
        struct reader *reader = &index->readers[i];

        if (reader->cursor)
            mdb_cursor_close(reader->cursor);
        if (reader->txn)
            mdb_txn_abort(reader->txn);
        reader->cursor = NULL;
        reader->txn = NULL;
        reader->usable = false;
    }
    if (index->env && !index->faulted)
        mdb_env_close(index->env);
    index->env = NULL;
    index->map = NULL;
    index->faulted = false;
    index->unmapped = true;
}

int index_adopt(struct index *index, struct index *other)
{
    int rc = dup3(other->fd, index->fd, O_CLOEXEC) < 0 ? -errno : 0;

    if (rc == 0) {
        for (int i = 0; i < INDEX_READERS; i++) {
            struct reader *from = &other->readers[i];
            struct reader *to = &index->readers[i];

            to->txn = from->txn;
            to->cursor = from->cursor;
            to->usable = from->usable;
            to->root = from->root;
            from->txn = NULL;
            from->cursor = NULL;
        }
        index->env = other->env;
        other->env = NULL;
        index->dbi = other->dbi;
        index->page_size = other->page_size;
        index->root = other->root;
        index->whole = other->whole;
        index->map = other->map;
        index->map_size = other->map_size;
        index->unmapped = false;
        index->size = other->size;
        index->used = other->used;
    }
    index_close(other);
    return rc;
}

void index_close(struct index *index)
{
    if (!index)
        return;
    index_detach(index);
    for (int i = 0; i < INDEX_READERS; i++) {
        free(index->readers[i].recall);
        pthread_mutex_destroy(&index->readers[i].lock);
    }
    if (index->fd >= 0)
        close(index->fd);
    pthread_mutex_destroy(&index->write_lock);
    pthread_mutex_destroy(&index->grow_lock);
    free(index);
}
