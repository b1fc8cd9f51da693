#include "fs/fuse/channel/own.h"

#include "fs/fuse/channel/wire.h"
#include "fs/process/proc.h"
#include "util/array.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#define OPEN_FLAGS (O_RDONLY | O_NONBLOCK | O_CLOEXEC) /* a lease must not make it wait */
#define OPENERS_MAX 8                                  /* whose descriptors are searched */
#define FUSE_HANDLE_TYPE 0x81

struct search {
    struct server *server;
    uint64_t ino;
    pid_t process;
    int fd;
    bool lasting; /* a program's descriptor will outlast it, and send a FLUSH */
};

void own_init(struct own_files *own)
{
    pthread_mutex_init(&own->lock, NULL);
}

void own_destroy(struct own_files *own)
{
    for (size_t i = 0; i < OWN_KEPT_MAX; i++) {
        if (own->kept[i].ino && own->kept[i].fd >= 0)
            close(own->kept[i].fd);
    }
    pthread_mutex_destroy(&own->lock);
}

bool own_is_opening(struct own_files *own, pid_t thread)
{
    return own->opening > 0 && proc_is_own_thread(thread);
}

/* ---- Those that are kept ---- */

static struct own_file *find_locked(struct own_files *own, uint64_t ino)
{
    for (size_t i = 0; i < OWN_KEPT_MAX; i++) {
        if (own->kept[i].ino == ino)
            return &own->kept[i];
    }
    return NULL;
}

/* Puts `file` in the inode's slot or, unless it is empty, in another's. */
static void replace(struct own_files *own, uint64_t ino, struct own_file file)
{
    struct own_file old = {0};

    pthread_mutex_lock(&own->lock);

    struct own_file *slot = find_locked(own, ino);

    if (!slot && file.ino && !(slot = find_locked(own, 0)))
        slot = &own->kept[own->next++ % OWN_KEPT_MAX];
    if (slot) {
        old = *slot;
        *slot = file;
    }
    pthread_mutex_unlock(&own->lock);
    if (old.ino && old.fd >= 0)
        close(old.fd);
}

void own_close(struct own_files *own, uint64_t ino)
{
    own->closes++;
    if (own->any)
        replace(own, ino, (struct own_file){0});
}

/* Gives a copy of what is kept, with a descriptor of its own. */
static struct own_file recall(struct own_files *own, uint64_t ino)
{
    struct own_file file = {.fd = -1};

    pthread_mutex_lock(&own->lock);

    const struct own_file *slot = find_locked(own, ino);

    if (slot)
        file = (struct own_file){ino, fcntl(slot->fd, F_DUPFD_CLOEXEC, 0), slot->searched};
    pthread_mutex_unlock(&own->lock);
    return file;
}

/* ---- Reaching the file ---- */

/* 0 unless it is on our mount. This asks no daemon, ours or another's. */
static uint64_t inode_at(const struct server *server, int directory, const char *path)
{
    struct statx attr;

    if (statx(directory, path, AT_STATX_DONT_SYNC | AT_EMPTY_PATH, STATX_INO, &attr) != 0)
        return 0;
    return makedev(attr.stx_dev_major, attr.stx_dev_minor) == server->mounted_as ? attr.stx_ino : 0;
}

static bool is_inode(const struct server *server, int directory, const char *path, uint64_t ino)
{
    return inode_at(server, directory, path) == ino;
}

/* The path is a program's to change, so nothing is opened until it is known to be the file. */
static int open_if_inode(const struct server *server, const char *path, uint64_t ino)
{
    char again[PROC_PATH_SIZE];
    int place = open(path, O_PATH | O_CLOEXEC);

    if (place < 0)
        return -1;
    snprintf(again, sizeof(again), "/proc/self/fd/%d", place);

    int fd = is_inode(server, place, "", ino) ? open(again, OPEN_FLAGS) : -1;

    close(place);
    return fd;
}

static bool try_descriptor(void *context, int number)
{
    const mode_t both = S_IRUSR | S_IWUSR;
    struct search *search = context;
    char path[PROC_PATH_SIZE];
    struct stat link;

    snprintf(path, sizeof(path), "/proc/%d/fd/%d", search->process, number);
    if (!is_inode(search->server, AT_FDCWD, path, search->ino))
        return false;
    if (search->fd < 0)
        search->fd = open_if_inode(search->server, path, search->ino);
    search->lasting = search->fd >= 0 && lstat(path, &link) == 0 && (link.st_mode & both) == both;
    return search->lasting;
}

static void try_process(struct search *search, pid_t process)
{
    search->process = process;
    if (search->fd < 0)
        proc_each_number(process, "fd", try_descriptor, search);
}

/*
 * Lists who opened the file, and says whether an open for both reading and writing has a FLUSH due.
 */
static size_t list_openers(struct server *server, uint64_t ino, pid_t *openers, bool *flush_due)
{
    const struct handle *handle;
    size_t count = 0;

    pthread_mutex_lock(&server->handles_lock);
    LIST_FOREACH (handle, &server->handles, link) {
        if (handle->ino != ino)
            continue;
        *flush_due |= (handle->flags & O_ACCMODE) == O_RDWR && !handle->flushed;
        if (count < OPENERS_MAX)
            openers[count++] = handle->dax.process;
    }
    pthread_mutex_unlock(&server->handles_lock);
    return count;
}

static int open_by_handle(struct server *server, uint64_t ino)
{
    alignas(struct file_handle) char room[sizeof(struct file_handle) + 3 * sizeof(uint32_t)];
    struct file_handle *handle = (struct file_handle *)room;
    uint32_t words[] = {(uint32_t)(ino >> 32), (uint32_t)ino, generation_of(server->fs, ino)};
    int root = -1;

    if (!server->own.no_handles && is_inode(server, AT_FDCWD, server->directory, FS_ROOT_INO))
        root = open(server->directory, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (root < 0)
        return -1;
    handle->handle_bytes = sizeof(words);
    handle->handle_type = FUSE_HANDLE_TYPE;
    memcpy(handle->f_handle, words, sizeof(words));

    int fd =
        is_inode(server, root, "", FS_ROOT_INO) ? open_by_handle_at(root, handle, OPEN_FLAGS) : -1;

    if (fd < 0 && errno == EPERM)
        server->own.no_handles = true;
    close(root);
    return fd;
}

/*
 * A mapping holds every step of its file's path in the kernel's cache, so following it
 * looks none up.
 */
static int open_by_mapping(struct server *server, uint64_t ino, pid_t thread)
{
    char path[PROC_PATH_SIZE + PATH_MAX];
    char name[PATH_MAX];

    if (proc_find_mapping(thread, server->mounted_as, ino, name) != 1 ||
        strstr(name, " (deleted)") || strstr(name, "\\012"))
        return -1;
    snprintf(path, sizeof(path), "/proc/%d/root%s", thread, name);
    return open_if_inode(server, path, ino);
}

static void find(struct search *search, pid_t thread, bool descriptors_too)
{
    pid_t openers[OPENERS_MAX];
    bool flush_due = false;
    size_t count = list_openers(search->server, search->ino, openers, &flush_due);

    if (count == 0 || order_has_ended(&search->server->order))
        return;
    if (descriptors_too)
        try_process(search, thread);
    if (search->fd < 0)
        search->fd = open_by_handle(search->server, search->ino);
    if (search->fd < 0 && thread)
        search->fd = open_by_mapping(search->server, search->ino, thread);

    /* Another process may be in an exec, whose closes wait for the inode's lock (proc.h). */
    for (size_t i = 0; descriptors_too && !wire_locks_inode() && i < count; i++)
        try_process(search, openers[i]);
    search->lasting |= flush_due;
}

int own_open(struct server *server, uint64_t ino, pid_t thread)
{
    struct own_files *own = &server->own;
    struct own_file known = recall(own, ino);
    struct search search = {server, ino, .fd = -1};

    if (known.fd >= 0)
        return known.fd;

    uint64_t closes = own->closes;

    own->opening++;
    find(&search, thread, !thread || known.searched != thread);
    own->opening--;

    int kept = search.lasting ? fcntl(search.fd, F_DUPFD_CLOEXEC, 0) : -1;

    own->any = true;
    replace(own, ino, (struct own_file){ino, kept, thread});

    /* The descriptor that was to outlast this one may have been closed meanwhile. */
    if (own->closes != closes)
        replace(own, ino, (struct own_file){0});
    return search.fd;
}

void own_end_flushes(struct server *server, uint64_t ino)
{
    own_close(&server->own, ino);
    server->own.parting = true;

    int fd = own_open(server, ino, 0);

    own_close(&server->own, ino);
    if (fd >= 0)
        close(fd);
}

/* ---- Many files at once ---- */

struct number {
    uint64_t value;
    bool visited;
};

typedef ARRAY(struct number) number_set;

struct tour {
    struct server *server;
    own_visitor *visit;
    number_set inos;
    number_set openers;
    pid_t process; /* whose descriptors are being gone through */
};

static int add_number(number_set *set, uint64_t value)
{
    struct number *added = ARRAY_ADD(set);

    if (!added)
        return -ENOMEM;
    added->value = value;
    return 0;
}

static void sort_numbers(number_set *set)
{
    size_t kept = 0;

    if (set->count > 0)
        qsort(set->items, set->count, sizeof(*set->items), array_compare);
    for (size_t i = 0; i < set->count; i++) {
        if (kept == 0 || set->items[kept - 1].value != set->items[i].value)
            set->items[kept++] = set->items[i];
    }
    set->count = kept;
}

static int plan_tour(struct tour *tour)
{
    const struct handle *handle;
    int rc = 0;

    pthread_mutex_lock(&tour->server->handles_lock);
    LIST_FOREACH (handle, &tour->server->handles, link) {
        if (rc == 0 && (handle->flags & O_ACCMODE) == O_RDWR)
            rc = add_number(&tour->inos, handle->ino)
                     ?: add_number(&tour->openers, (uint64_t)handle->dax.process);
    }
    pthread_mutex_unlock(&tour->server->handles_lock);
    sort_numbers(&tour->inos);
    sort_numbers(&tour->openers);

    /* A file that is on its VMO has nothing in the kernel's cache. */
    for (size_t i = 0; i < tour->inos.count; i++)
        tour->inos.items[i].visited =
            !dax_kernel_may_store(tour->server->dax, tour->inos.items[i].value);
    return rc;
}

static void visit_file(struct tour *tour, struct number *ino, int fd)
{
    ino->visited = true;
    tour->visit(tour->server, ino->value, fd);
    if (fd >= 0)
        close(fd);
}

static bool visit_descriptor(void *context, int number)
{
    struct tour *tour = context;
    char path[PROC_PATH_SIZE];

    snprintf(path, sizeof(path), "/proc/%d/fd/%d", tour->process, number);

    struct number *ino = ARRAY_FIND(&tour->inos, inode_at(tour->server, AT_FDCWD, path));

    if (!ino || ino->visited)
        return false;
    tour->server->own.opening++;

    int fd = open_if_inode(tour->server, path, ino->value);

    tour->server->own.opening--;
    if (fd >= 0)
        visit_file(tour, ino, fd);
    return order_has_ended(&tour->server->order);
}

int own_visit_stored(struct server *server, own_visitor *visit)
{
    struct tour tour = {.server = server, .visit = visit};
    int rc = plan_tour(&tour);

    for (size_t i = 0; rc == 0 && i < tour.openers.count; i++) {
        tour.process = (pid_t)tour.openers.items[i].value;
        proc_each_number(tour.process, "fd", visit_descriptor, &tour);
    }
    for (size_t i = 0; rc == 0 && i < tour.inos.count; i++) {
        if (tour.inos.items[i].visited)
            continue;
        server->own.opening++;

        int fd = open_by_handle(server, tour.inos.items[i].value);

        server->own.opening--;
        visit_file(&tour, &tour.inos.items[i], fd);
    }
    free(tour.inos.items);
    free(tour.openers.items);
    return rc;
}
