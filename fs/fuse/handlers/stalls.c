#include "fs/fuse/handlers/stalls.h"

#include "pager/mapping.h"
#include "util/clock.h"
#include "util/host_page.h"
#include "util/worker.h"

#include <errno.h>
#include <stdlib.h>

#define TICK (10 * MILLISECOND)

/* Only read-ahead asks for several pages. For a single one, a program may be waiting. */
#define READ_AHEAD_TICKS 2
#define SINGLE_PAGE_TICKS 500
#define WRITE_TICKS 20

struct stalls {
    pthread_mutex_t lock; /* the VMO's is only tried under it */
    pthread_cond_t left;
    LIST_HEAD(, fill) fills;
    struct worker breaker;
    bool started;
};

struct stalls *stalls_create(void)
{
    struct stalls *stalls = calloc(1, sizeof(*stalls));

    if (!stalls)
        return NULL;
    pthread_mutex_init(&stalls->lock, NULL);
    pthread_cond_init(&stalls->left, NULL);
    return stalls;
}

void stalls_destroy(struct stalls *stalls)
{
    if (!stalls)
        return;
    worker_stop(&stalls->breaker);
    pthread_cond_destroy(&stalls->left);
    pthread_mutex_destroy(&stalls->lock);
    free(stalls);
}

static bool has_stalled(struct fill *fill)
{
    unsigned patience = fill->size > host_page_size() ? READ_AHEAD_TICKS : SINGLE_PAGE_TICKS;

    if (!fill->handle)
        return ++fill->locked_ticks >= WRITE_TICKS;
    if (vmo_is_locked(fs_file_vmo(fill->handle->file)))
        return ++fill->locked_ticks >= patience;
    fill->locked_ticks = 0;
    return false;
}

static void tick(void *context)
{
    struct stalls *stalls = context;
    struct fill *fill;

    pthread_mutex_lock(&stalls->lock);
    LIST_FOREACH (fill, &stalls->fills, link) {
        if (!fill->answered && has_stalled(fill)) {
            fill->answered = true;
            if (fill->handle)
                reply_status(fill->req, -EIO);
            else
                fuse_reply_write(fill->req, fill->size);
        }
    }
    if (!LIST_EMPTY(&stalls->fills))
        worker_wake(&stalls->breaker, TICK);
    pthread_mutex_unlock(&stalls->lock);
}

/* Most mounts never come here, so the thread starts at the first need, or else at the next. */
void stalls_enter(struct stalls *stalls, struct fill *fill)
{
    pthread_mutex_lock(&stalls->lock);
    if (!stalls->started)
        stalls->started = worker_start(&stalls->breaker, "stall-breaker", tick, stalls) == 0;
    LIST_INSERT_HEAD(&stalls->fills, fill, link);
    worker_wake(&stalls->breaker, TICK);
    pthread_mutex_unlock(&stalls->lock);
}

bool stalls_leave(struct stalls *stalls, struct fill *fill)
{
    pthread_mutex_lock(&stalls->lock);
    LIST_REMOVE(fill, link);
    if (fill->answered)
        pthread_cond_broadcast(&stalls->left);
    pthread_mutex_unlock(&stalls->lock);
    return !fill->answered;
}

static bool is_used(struct stalls *stalls, const struct handle *handle)
{
    struct fill *fill;

    LIST_FOREACH (fill, &stalls->fills, link) {
        if (fill->handle == handle)
            return true;
    }
    return false;
}

void stalls_await(struct stalls *stalls, const struct handle *handle)
{
    pthread_mutex_lock(&stalls->lock);
    while (is_used(stalls, handle))
        pthread_cond_wait(&stalls->left, &stalls->lock);
    pthread_mutex_unlock(&stalls->lock);
}
