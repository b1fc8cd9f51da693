#include "pager/base/arena.h"
#include "pager/base/cache.h"
#include "pager/base/object.h"
#include "pager/vmo/handle.h"
#include "util/clock.h"

#include <stdlib.h>

/* So many threads can each hold a batch of pages without emptying the cache. */
#define BATCHES_PER_CACHE 16

int pager_create(const struct pager_config *config, struct pager **result)
{
    if (config->cache_size < PAGER_MIN_CACHE)
        return -EINVAL;
    struct pager *pager = calloc(1, sizeof(*pager));
    if (!pager)
        return -ENOMEM;
    pager->config = *config;
    pager->capacity = pages_down(config->cache_size);
    pager->batch = min_u64(pager->capacity / BATCHES_PER_CACHE, PAGER_BATCH_PAGES);
    pager->references = 1;
    int error = arena_init(&pager->arena, pager->capacity);
    if (error) {
        free(pager);
        return error;
    }
    pthread_mutex_init(&pager->lock, NULL);
    pthread_mutex_init(&pager->tracer_lock, NULL);
    clock_cond_init(&pager->port_changed);
    clock_cond_init(&pager->room_changed);
    STAILQ_INIT(&pager->port);
    for (size_t i = 0; i < QUEUES; i++)
        TAILQ_INIT(&pager->queues[i]);
    cache_tick(pager);
    *result = pager;
    return 0;
}

/* Steps through the objects, holding a reference to the current one. */
static struct object *next_object(struct pager *pager, struct object *current)
{
    pager_lock(pager);
    struct object *next = current ? LIST_NEXT(current, link) : LIST_FIRST(&pager->objects);
    if (next)
        next->references++;
    pager_unlock(pager);
    if (current)
        object_release(current);
    return next;
}

void pager_destroy(struct pager *pager)
{
    if (!pager)
        return;
    pager_lock(pager);
    pager->destroyed = true;
    pthread_cond_broadcast(&pager->port_changed);
    pthread_cond_broadcast(&pager->room_changed);
    pager_unlock(pager);

    for (struct object *object = NULL; (object = next_object(pager, object));) {
        object_lock(object);
        object_abandon(object);
        object_unlock(object);
    }
    pager_set_tracer(pager, NULL, NULL);
    pager_lock(pager);
    while (pager->delivering)
        pthread_cond_wait(&pager->port_changed, &pager->lock);
    unlock_and_release_pager(pager);
}

void pager_get_stats(struct pager *pager, struct pager_stats *stats)
{
    pager_lock(pager);
    *stats = (struct pager_stats){
        .cache_pages = pager->capacity,
        .clean_pages = pager->state_counts[PAGE_CLEAN],
        .dirty_pages = pager->state_counts[PAGE_DIRTY],
        .awaiting_clean_pages = pager->state_counts[PAGE_AWAITING_CLEAN],
        .pool_limit = pager->pool_limit,
        .pool_used = pager->pool_used,
        .granted = pager->granted,
        .evictions = pager->evictions,
    };
    for (size_t i = 0; i < ARRAY_COUNT(stats->requests); i++)
        stats->requests[i] = pager->request_counts[i];
    pager_unlock(pager);
}
