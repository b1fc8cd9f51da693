#include "pager/base/object.h"

#include "pager/base/arena.h"

#include <sched.h>
#include <stdlib.h>

#define MOST_YIELDS 64

/* A mutex that is dropped and taken at once would never go to the thread that it wakes. */
void object_yield(struct object *object)
{
    unsigned contenders = object->contenders;
    object_unlock(object);
    for (int i = 0; i < MOST_YIELDS && contenders && object->contenders >= contenders; i++)
        sched_yield();
    object_lock(object);
}

uint64_t handle_pages(const struct vmo *vmo)
{
    return vmo->whole ? vmo->object->pages : vmo->pages;
}

bool bytes_fit(uint64_t offset, uint64_t length, uint64_t pages)
{
    return offset <= to_bytes(pages) && length <= to_bytes(pages) - offset;
}

int check_bytes(const struct vmo *vmo, uint64_t offset, uint64_t length)
{
    if (!bytes_fit(offset, length, handle_pages(vmo)))
        return -ERANGE;
    /* The root may have shrunk under a slice. */
    return bytes_fit(to_bytes(vmo->base) + offset, length, handle_pages(vmo->target)) ? 0 : -ERANGE;
}

int check_whole(const struct vmo *vmo, uint64_t offset, uint64_t length)
{
    return vmo->whole ? check_bytes(vmo, offset, length) : -EINVAL;
}

int check_pages(const struct vmo *vmo, uint64_t offset, uint64_t length)
{
    return (offset | length) % PAGER_PAGE_SIZE ? -EINVAL : check_whole(vmo, offset, length);
}

int check_reply(const struct vmo *vmo, uint64_t offset, uint64_t length)
{
    int error = check_pages(vmo, offset, length);
    return !error && vmo->object->detached ? -EBADFD : error;
}

void unlock_and_release_pager(struct pager *pager)
{
    bool last = --pager->references == 0;
    pager_unlock(pager);
    if (!last)
        return;
    for (struct packet *packet = STAILQ_FIRST(&pager->port), *next; packet; packet = next) {
        next = STAILQ_NEXT(packet, link);
        free(packet);
    }
    arena_destroy(&pager->arena);
    pthread_cond_destroy(&pager->room_changed);
    pthread_cond_destroy(&pager->port_changed);
    pthread_mutex_destroy(&pager->tracer_lock);
    pthread_mutex_destroy(&pager->lock);
    free(pager);
}

void object_release(struct object *object)
{
    struct pager *pager = object->pager;
    pager_lock(pager);
    if (--object->references > 0) {
        pager_unlock(pager);
        return;
    }
    LIST_REMOVE(object, link);
    pthread_cond_destroy(&object->turns.changed);
    pthread_mutex_destroy(&object->lock);
    free(object->delivery.farewell);
    free(object);
    unlock_and_release_pager(pager);
}
