#include "fs/fuse/copies.h"

#include "pager/mapping.h"

#include <unistd.h>

/* A reader that loses its pages before it has woken asks for them again. */
#define LIFETIME_MICROSECONDS 1000

/* A drop waits for the READs of its range, so none may start once those go unanswered. */
static void drop(void *context, uint64_t ino, uint64_t offset, uint64_t length)
{
    struct server *server = context;

    if (server->copies_stopped)
        return;
    pthread_rwlock_rdlock(&server->dropping_copies);
    if (!server->copies_stopped)
        notify_contents(server, ino, offset, length);
    pthread_rwlock_unlock(&server->dropping_copies);
}

bool copies_lend(struct server *server, const struct handle *handle, uint64_t offset,
                 uint64_t length)
{
    return vmo_lend(fs_file_vmo(handle->file), offset, length, drop, server) > 0;
}

void copies_expire(struct server *server, uint64_t ino, uint64_t offset, uint64_t length)
{
    usleep(LIFETIME_MICROSECONDS);
    drop(server, ino, offset, length);
}

void copies_refresh(const struct handle *handle)
{
    if (handle->dax.on_vmo)
        vmo_recall(fs_file_vmo(handle->file));
}

void copies_stop(struct server *server)
{
    server->copies_stopped = true;
    pthread_rwlock_wrlock(&server->dropping_copies);
    pthread_rwlock_unlock(&server->dropping_copies);
}
