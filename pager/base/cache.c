#include "pager/base/cache.h"

#include "pager/base/arena.h"
#include "util/clock.h"
#include "util/invariant.h"

#include <stdlib.h>

uint64_t cache_now(const struct pager *pager)
{
    const struct pager_config *config = &pager->config;
    return config->clock ? config->clock(config->context) : clock_now();
}

unsigned cache_tick(struct pager *pager)
{
    unsigned epoch = (unsigned)(cache_now(pager) / (EPOCH_SECONDS * SECOND));
    if (epoch != current_epoch(pager))
        atomic_store_explicit(&pager->epoch, epoch, memory_order_relaxed);
    return epoch;
}

/* Checks what the counts promise (state.h). The caller has the pager's lock. */
static void check_invariants(const struct pager *pager)
{
    if (!CHECK_INVARIANTS)
        return;
    const uint64_t *lengths = pager->queue_lengths;
    const uint64_t *states = pager->state_counts;
    uint64_t evictable = lengths[QUEUE_INACTIVE] + lengths[QUEUE_ACTIVE] + lengths[QUEUE_NEEDED];
    uint64_t pages =
        evictable + lengths[QUEUE_DIRTY] + lengths[QUEUE_FLUSHING] + lengths[QUEUE_UNEVICTABLE];

    /* I1 */
    INVARIANT(pager->used <= pager->capacity);
    INVARIANT(pager->used == pages + pager->in_transit);
    INVARIANT(pages == states[PAGE_CLEAN] + states[PAGE_DIRTY] + states[PAGE_AWAITING_CLEAN] +
                           states[PAGE_FORKED]);

    /* I2: a page is in no queue that its state forbids. */
    INVARIANT(evictable <= states[PAGE_CLEAN]);
    INVARIANT(lengths[QUEUE_DIRTY] <= states[PAGE_DIRTY]);
    INVARIANT(lengths[QUEUE_FLUSHING] <= states[PAGE_AWAITING_CLEAN]);
    INVARIANT(lengths[QUEUE_UNEVICTABLE] >= states[PAGE_FORKED]);
}

static void announce_room(struct pager *pager)
{
    if (pager->room_waiters)
        pthread_cond_broadcast(&pager->room_changed);
}

bool cache_should_recycle(const struct pager *pager)
{
    uint64_t kept = pager->config.recycle_size;
    return kept && to_bytes(pager->queue_lengths[QUEUE_INACTIVE]) > kept;
}

bool cache_try_credit(struct pager *pager, uint64_t count)
{
    pager_lock(pager);
    bool fits = count <= pager->capacity - pager->used && !cache_should_recycle(pager);
    if (fits) {
        pager->used += count;
        pager->in_transit += count;
    }
    pager_unlock(pager);
    return fits;
}

static void end_transit(struct pager *pager, uint64_t count)
{
    pager->used -= count;
    pager->in_transit -= count;
    check_invariants(pager);
    announce_room(pager);
}

void cache_return_credit(struct pager *pager, uint64_t count)
{
    pager_lock(pager);
    end_transit(pager, count);
    pager_unlock(pager);
}

static int compare_addresses(const void *a, const void *b)
{
    const struct page *left = *(struct page *const *)a;
    const struct page *right = *(struct page *const *)b;
    return (left > right) - (left < right);
}

/* In order, neighbouring buffers make one piece of memory, which a disk fills much faster. */
void cache_borrow(struct pager *pager, struct page **pages, size_t count, bool in_memfd)
{
    pager_lock(pager);
    for (size_t i = 0; i < count; i++)
        pages[i] = arena_take(&pager->arena, in_memfd);
    pager_unlock(pager);
    if (!in_memfd)
        qsort(pages, count, sizeof(struct page *), compare_addresses);
}

void cache_return(struct pager *pager, struct page *page)
{
    pager_lock(pager);
    arena_give(&pager->arena, page);
    end_transit(pager, 1);
    pager_unlock(pager);
}

struct page *cache_shed_buffer(struct pager *pager, struct page *page)
{
    pager_lock(pager);
    arena_give(&pager->arena, page);
    page = arena_take(&pager->arena, true);
    pager_unlock(pager);
    return page;
}

static enum page_queue queue_for(const struct page *page)
{
    if (page->pins || page->client_pinned || page->untrapped || page->state == PAGE_FORKED)
        return QUEUE_UNEVICTABLE;
    if (page->state != PAGE_CLEAN && page->object->detached)
        return QUEUE_UNEVICTABLE;
    if (page->state != PAGE_CLEAN)
        return page->state == PAGE_DIRTY ? QUEUE_DIRTY : QUEUE_FLUSHING;
    if (page->always_need || page->spared)
        return QUEUE_NEEDED;
    return page->dont_need ? QUEUE_INACTIVE : QUEUE_ACTIVE;
}

static void enqueue(struct pager *pager, struct page *page)
{
    page->queue = (uint8_t)queue_for(page);
    page->epoch = current_epoch(pager);
    TAILQ_INSERT_TAIL(&pager->queues[page->queue], page, link);
    pager->queue_lengths[page->queue]++;
    pager->state_counts[page->state]++;
}

static void dequeue(struct pager *pager, struct page *page)
{
    TAILQ_REMOVE(&pager->queues[page->queue], page, link);
    pager->queue_lengths[page->queue]--;
    pager->state_counts[page->state]--;
}

void cache_admit(struct page *page, struct object *object, enum page_state state)
{
    struct pager *pager = object->pager;
    pager_lock(pager);
    page->object = object;
    page->state = (uint8_t)state;
    enqueue(pager, page);
    pager->in_transit--;
    check_invariants(pager);
    announce_room(pager);
    pager_unlock(pager);
}

void cache_remove(struct page *page)
{
    struct pager *pager = page->object->pager;
    pager_lock(pager);
    dequeue(pager, page);
    arena_give(&pager->arena, page);
    pager->used--;
    check_invariants(pager);
    announce_room(pager);
    pager_unlock(pager);
}

void cache_requeue(struct page *page, enum page_state state)
{
    struct pager *pager = page->object->pager;
    pager_lock(pager);
    bool cleaned = state == PAGE_CLEAN && page->state != PAGE_CLEAN;
    bool was_unevictable = page->queue == QUEUE_UNEVICTABLE;
    dequeue(pager, page);
    page->state = (uint8_t)state;
    enqueue(pager, page);
    pager->cleaned_since_writeback |= cleaned;
    check_invariants(pager);
    if (cleaned || was_unevictable)
        announce_room(pager);
    pager_unlock(pager);
}

void cache_touch(struct page *page)
{
    page->dont_need = false;
    if (page->state == PAGE_CLEAN)
        cache_requeue(page, PAGE_CLEAN);
}

bool cache_fits_unevictable(struct pager *pager, uint64_t count)
{
    pager_lock(pager);
    uint64_t unevictable = pager->queue_lengths[QUEUE_UNEVICTABLE];
    pager_unlock(pager);
    return count == 0 || unevictable + count <= pager->capacity - pager->capacity / 8;
}
