#include "fs/fuse/handlers/copies.h"

#include "pager/mapping.h"
#include "util/array.h"
#include "util/clock.h"
#include "util/worker.h"

#include <errno.h>

/*
 * A reader that loses its pages before it has run asks again, so on a busy machine less starves it.
 */
#define LIFETIME (20 * MILLISECOND)

struct copies {
    pthread_rwlock_t dropping; /* shared by each drop */
    _Atomic bool stopped;

    pthread_mutex_t lock;     /* only the worker's own is taken under it */
    ARRAY(uint64_t) expiring; /* inodes */
    struct worker expirer;
    bool started;
};

struct copies *copies_create(void)
{
    struct copies *copies = calloc(1, sizeof(*copies));

    if (!copies)
        return NULL;
    pthread_rwlock_init(&copies->dropping, NULL);
    pthread_mutex_init(&copies->lock, NULL);
    return copies;
}

void copies_destroy(struct copies *copies)
{
    if (!copies)
        return;
    worker_stop(&copies->expirer);
    free(copies->expiring.items);
    pthread_mutex_destroy(&copies->lock);
    pthread_rwlock_destroy(&copies->dropping);
    free(copies);
}

/* A drop waits for the READs of its range, so none may start once those go unanswered. */
static void drop(void *context, uint64_t ino, uint64_t offset, uint64_t length)
{
    struct server *server = context;
    struct copies *copies = server->copies;

    if (copies->stopped)
        return;
    pthread_rwlock_rdlock(&copies->dropping);
    if (!copies->stopped)
        notify_contents(server, ino, offset, length);
    pthread_rwlock_unlock(&copies->dropping);
}

static void expire(void *context)
{
    struct server *server = context;
    struct copies *copies = server->copies;

    pthread_mutex_lock(&copies->lock);

    uint64_t *inodes = copies->expiring.items;
    size_t count = copies->expiring.count;

    memset(&copies->expiring, 0, sizeof(copies->expiring));
    pthread_mutex_unlock(&copies->lock);
    for (size_t i = 0; i < count; i++)
        drop(server, inodes[i], 0, 0);
    free(inodes);
}

/* Most mounts never come here, so the thread starts at the first need. */
static int expire_later_locked(struct server *server, uint64_t ino)
{
    struct copies *copies = server->copies;

    if (!copies->started && worker_start(&copies->expirer, "expirer", expire, server))
        return -ENOMEM;
    copies->started = true;
    for (size_t i = 0; i < copies->expiring.count; i++) {
        if (copies->expiring.items[i] == ino)
            return 0;
    }

    uint64_t *place = ARRAY_ADD(&copies->expiring);

    if (!place)
        return -ENOMEM;
    *place = ino;
    worker_wake(&copies->expirer, LIFETIME);
    return 0;
}

int copies_lend(struct server *server, const struct handle *handle, uint64_t offset,
                uint64_t length)
{
    if (vmo_lend(fs_file_vmo(handle->file), offset, length, drop, server) <= 0)
        return 0;
    pthread_mutex_lock(&server->copies->lock);

    int rc = expire_later_locked(server, handle->ino);

    pthread_mutex_unlock(&server->copies->lock);
    return rc;
}

void copies_refresh(const struct handle *handle)
{
    if (handle->dax.on_vmo)
        vmo_recall(fs_file_vmo(handle->file));
}

void copies_stop(struct copies *copies)
{
    copies->stopped = true;
    pthread_rwlock_wrlock(&copies->dropping);
    pthread_rwlock_unlock(&copies->dropping);
}
