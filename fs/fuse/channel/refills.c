#include "fs/fuse/channel/refills.h"

#include "fs/fuse/channel/wire.h"
#include "util/ranges.h"

#include <errno.h>
#include <stdlib.h>

struct refill {
    uint64_t ino;
    unsigned drops; /* under way */
    struct ranges read;
    pid_t reader; /* the one thread that has asked for all of that; or 0 */
    LIST_ENTRY(refill) link;
};

/* Takes the lock, whatever it finds. */
static struct refill *lock_and_find(struct server *server, uint64_t ino)
{
    struct refill *refill;

    pthread_mutex_lock(&server->handles_lock);
    LIST_FOREACH (refill, &server->refills.files, link) {
        if (refill->ino == ino)
            break;
    }
    return refill;
}

static bool has_cached_writer(struct server *server, uint64_t ino)
{
    const struct handle *handle;

    LIST_FOREACH (handle, &server->handles, link) {
        if (handle->ino == ino && handle->opened && fs_file_writable(handle->file) &&
            !(handle->reply_flags & FOPEN_DIRECT_IO))
            return true;
    }
    return false;
}

/* Forgets the file if no write can be under way that a drop has met. */
static void settle_and_unlock(struct server *server, struct refill *refill, bool written)
{
    if (refill && !refill->drops && (written || !has_cached_writer(server, refill->ino))) {
        LIST_REMOVE(refill, link);
        server->refills.count--;
        ranges_clear(&refill->read);
        free(refill);
    }
    pthread_mutex_unlock(&server->handles_lock);
}

int refills_begin_drop(struct server *server, uint64_t ino)
{
    struct refill *refill = lock_and_find(server, ino);

    if (!refill && (refill = calloc(1, sizeof(*refill)))) {
        refill->ino = ino;
        LIST_INSERT_HEAD(&server->refills.files, refill, link);
        server->refills.count++;
    }
    if (refill)
        refill->drops++;
    pthread_mutex_unlock(&server->handles_lock);
    return refill ? 0 : -ENOMEM;
}

void refills_end_drop(struct server *server, uint64_t ino)
{
    struct refill *refill = lock_and_find(server, ino);

    if (refill)
        refill->drops--;
    settle_and_unlock(server, refill, false);
}

void refills_note_read(struct server *server, uint64_t ino, uint64_t offset, uint64_t end)
{
    if (!server->refills.count)
        return;

    struct refill *refill = lock_and_find(server, ino);

    if (refill) {
        bool alone = ranges_empty(&refill->read) || refill->reader == wire_caller();

        refill->reader = alone ? wire_caller() : 0;
        ranges_add(&refill->read, offset, end);
    }
    pthread_mutex_unlock(&server->handles_lock);
}

bool refills_may_hide(struct server *server, uint64_t ino, uint64_t offset, uint64_t end)
{
    if (!server->refills.count)
        return false;

    const struct refill *refill = lock_and_find(server, ino);
    bool may = refill && (!refill->reader || refill->reader != wire_caller()) &&
               ranges_overlap(&refill->read, offset, end);

    pthread_mutex_unlock(&server->handles_lock);
    return may;
}

void refills_end_write(struct server *server, uint64_t ino)
{
    if (server->refills.count)
        settle_and_unlock(server, lock_and_find(server, ino), true);
}

void refills_note_close(struct server *server, uint64_t ino)
{
    if (server->refills.count)
        settle_and_unlock(server, lock_and_find(server, ino), false);
}
