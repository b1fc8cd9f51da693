/*
 * Making room: evicting Clean pages, asking for dirty ones to be written back, and slowing writers.
 *
 * Of the room that unevictable and needed pages leave, a quarter may be Dirty before WRITEBACK is
 * raised. From a half, writers pause, for longer as the share grows. At three quarters they stop,
 * so that readers always have the rest.
 */
#include "pager/core/reclaim.h"
#include "pager/base/arena.h"
#include "pager/base/cache.h"
#include "pager/base/object.h"
#include "pager/base/port.h"
#include "pager/core/page.h"
#include "util/clock.h"

#include <time.h>

#define STALL_TIME (100 * MILLISECOND)
#define STALL_PAUSE MILLISECOND
#define WRITEBACK_INTERVAL (10 * MILLISECOND)
#define WRITEBACK_INTERVAL_AFTER_PROGRESS (200 * MICROSECOND)
#define WRITEBACK_OBJECTS 16
#define WRITEBACK_PAGES 1024
#define RECYCLE_PAGES 32
#define PACE_PAGES 32
#define LONGEST_PAUSE_PER_PAGE (40 * MICROSECOND)

/* ---- Eviction. These are called with the pager's lock, and drop it for a while. ---- */

static bool lock_unless_stalled(struct object *object)
{
    if (pthread_mutex_trylock(&object->lock) == 0)
        return true;
    struct timespec deadline;
    clock_gettime(CLOCK_REALTIME, &deadline);
    uint64_t nanoseconds = (uint64_t)deadline.tv_nsec + STALL_TIME;
    deadline.tv_sec += (time_t)(nanoseconds / SECOND);
    deadline.tv_nsec = (long)(nanoseconds % SECOND);
    object->contenders++;
    bool locked = pthread_mutex_timedlock(&object->lock, &deadline) == 0;
    object->contenders--;
    return locked;
}

/* A client can stall a thread that holds an object's lock. Let other objects' pages go first. */
static void pass_over(struct pager *pager, enum page_queue queue, const struct object *object)
{
    struct page_list *list = &pager->queues[queue];
    struct page *page = TAILQ_FIRST(list);
    for (uint64_t left = pager->queue_lengths[queue]; left > 0; left--) {
        struct page *next = TAILQ_NEXT(page, link);
        if (page->object == object) {
            TAILQ_REMOVE(list, page, link);
            TAILQ_INSERT_TAIL(list, page, link);
        }
        page = next;
    }
}

static unsigned age_of(struct pager *pager, const struct page *page)
{
    int age = (int)(current_epoch(pager) - page->epoch);
    return age > 0 ? (unsigned)age : 0;
}

/*
 * Evicts the oldest pages of a queue, while they are one object's. False if that has stalled: the
 * object stays locked, or its pages are still spared (client_io.h).
 */
static bool evict(struct pager *pager, enum page_queue queue, uint64_t count, unsigned least_age)
{
    struct object *object = TAILQ_FIRST(&pager->queues[queue])->object;
    object->references++;
    pager_unlock(pager);
    bool locked = lock_unless_stalled(object);
    pager_lock(pager);

    size_t evicted = 0;
    if (locked) {
        struct page *victims[PAGER_BATCH_PAGES];
        size_t found = 0;
        for (struct page *page = TAILQ_FIRST(&pager->queues[queue]);
             page && page->object == object && age_of(pager, page) >= least_age &&
             found < min_u64(count, PAGER_BATCH_PAGES);
             page = TAILQ_NEXT(page, link))
            victims[found++] = page;
        pager_unlock(pager);
        evicted = pages_evict(object, victims, found);
        object_unlock(object);
    } else {
        pass_over(pager, queue, object);
        pager_unlock(pager);
    }
    object_release(object);
    pager_lock(pager);
    pager->evictions += evicted;
    return locked && (evicted || queue != QUEUE_NEEDED);
}

/* ALWAYS_NEED shields no more than this, or nothing else could be read. */
static uint64_t needed_limit(const struct pager *pager)
{
    return (pager->capacity - pager->queue_lengths[QUEUE_UNEVICTABLE]) * 3 / 4;
}

static enum page_queue queue_to_evict(const struct pager *pager, bool stalled)
{
    const uint64_t *lengths = pager->queue_lengths;
    if (lengths[QUEUE_INACTIVE] && !stalled)
        return QUEUE_INACTIVE;
    if (lengths[QUEUE_NEEDED] > needed_limit(pager) && !stalled)
        return QUEUE_NEEDED;
    return lengths[QUEUE_ACTIVE] ? QUEUE_ACTIVE : QUEUES;
}

/* ---- WRITEBACK ---- */

struct advice {
    struct object *object;
    uint64_t first;
    uint64_t end;
};

static uint64_t unclean_pages(const struct pager *pager)
{
    return pager->queue_lengths[QUEUE_DIRTY] + pager->queue_lengths[QUEUE_FLUSHING];
}

static bool writeback_allowed(const struct pager *pager)
{
    uint64_t interval =
        pager->cleaned_since_writeback ? WRITEBACK_INTERVAL_AFTER_PROGRESS : WRITEBACK_INTERVAL;
    return !pager->queued_writebacks && clock_now() - pager->writeback_time >= interval;
}

/* For each object among the oldest dirty pages, finds the range that spans them. */
static size_t gather_advice(struct pager *pager, struct advice *advice)
{
    /* AwaitingClean pages need advice only if their flush failed, and then they are the last. */
    enum page_queue queue = pager->queue_lengths[QUEUE_DIRTY] ? QUEUE_DIRTY : QUEUE_FLUSHING;
    struct page *page = TAILQ_FIRST(&pager->queues[queue]);
    size_t count = 0;
    for (size_t seen = 0; page && seen < WRITEBACK_PAGES; seen++, page = TAILQ_NEXT(page, link)) {
        size_t i = 0;
        while (i < count && advice[i].object != page->object)
            i++;
        if (i == WRITEBACK_OBJECTS)
            break;
        if (i == count)
            advice[count++] = (struct advice){page->object, page->index, page->index};
        advice[i].first = min_u64(advice[i].first, page->index);
        advice[i].end = max_u64(advice[i].end, page->index + 1);
    }
    return count;
}

/* Called with the pager's lock. Returns whether it raised anything, and so dropped the lock. */
static bool raise_writeback(struct pager *pager)
{
    if (!unclean_pages(pager) || !writeback_allowed(pager))
        return false;
    pager->writeback_time = clock_now();
    pager->cleaned_since_writeback = false;

    struct advice advice[WRITEBACK_OBJECTS];
    size_t count = gather_advice(pager, advice);
    for (size_t i = 0; i < count; i++)
        advice[i].object->references++;
    pager_unlock(pager);
    for (size_t i = 0; i < count; i++) {
        (void)port_raise(advice[i].object, PAGER_WRITEBACK, advice[i].first, advice[i].end, NULL);
        object_release(advice[i].object);
    }
    pager_lock(pager);
    return true;
}

static bool wait_for_room(struct pager *pager, uint64_t deadline)
{
    pager->room_waiters++;
    bool early = clock_wait_until(&pager->room_changed, &pager->lock, deadline);
    pager->room_waiters--;
    return early;
}

static void wait_for_writeback(struct pager *pager)
{
    if (raise_writeback(pager))
        return;
    bool soon = pager->cleaned_since_writeback && !pager->queued_writebacks && unclean_pages(pager);
    wait_for_room(pager,
                  clock_now() + (soon ? WRITEBACK_INTERVAL_AFTER_PROGRESS : WRITEBACK_INTERVAL));
}

/* ---- Waiting for memory ---- */

/* No page is free, and none may be evicted in the usual way. */
static int reclaim_harder(struct pager *pager)
{
    if (pager->in_transit || (unclean_pages(pager) && !pager->writeback_error))
        wait_for_writeback(pager);
    else if (!pager->queue_lengths[QUEUE_NEEDED])
        return unclean_pages(pager) ? pager->writeback_error : -ENOMEM;
    else if (!evict(pager, QUEUE_NEEDED, 1, 0))
        wait_for_room(pager, clock_now() + STALL_PAUSE);
    return 0;
}

int64_t reclaim_credit(struct pager *pager, uint64_t count)
{
    int error = 0;
    bool stalled = false;
    pager_lock(pager);
    if (cache_should_recycle(pager))
        stalled = !evict(pager, QUEUE_INACTIVE, max_u64(count, RECYCLE_PAGES), 0);
    while (!error && pager->capacity - pager->used < count) {
        uint64_t room = pager->capacity - pager->used;
        enum page_queue queue = queue_to_evict(pager, stalled);
        if (pager->destroyed) {
            error = -EBADFD;
        } else if (room && (queue == QUEUES || stalled)) {
            count = room;
        } else if (queue != QUEUES) {
            stalled = !evict(pager, queue, count - room, 0);
        } else if (stalled) {
            wait_for_room(pager, clock_now() + STALL_PAUSE);
            stalled = false;
        } else {
            error = reclaim_harder(pager);
        }
    }
    if (!error) {
        pager->used += count;
        pager->in_transit += count;
    }
    pager_unlock(pager);
    return error ? error : (int64_t)count;
}

/* ---- Pacing writers ---- */

static uint64_t quarter_of_room(const struct pager *pager)
{
    uint64_t needed = min_u64(pager->queue_lengths[QUEUE_NEEDED], needed_limit(pager));
    return max_u64((pager->capacity - pager->queue_lengths[QUEUE_UNEVICTABLE] - needed) / 4, 1);
}

bool reclaim_pace_due(struct pager *pager, uint64_t count)
{
    pager_lock(pager);
    uint64_t quarter = quarter_of_room(pager);
    uint64_t unclean = unclean_pages(pager);
    pager->unpaced_pages = unclean > 2 * quarter ? pager->unpaced_pages + count : 0;
    bool due = unclean >= 3 * quarter || pager->unpaced_pages >= PACE_PAGES ||
               (pager->queue_lengths[QUEUE_DIRTY] >= quarter && writeback_allowed(pager));
    pager_unlock(pager);
    return due;
}

static void pause_writer(struct pager *pager)
{
    uint64_t quarter = quarter_of_room(pager);
    if (pager->unpaced_pages < PACE_PAGES || unclean_pages(pager) <= 2 * quarter)
        return;
    uint64_t excess = min_u64(unclean_pages(pager) - 2 * quarter, quarter);
    uint64_t per_page = LONGEST_PAUSE_PER_PAGE * excess / quarter * excess / quarter;
    uint64_t deadline = clock_now() + pager->unpaced_pages * per_page;
    pager->unpaced_pages = 0;
    while (unclean_pages(pager) > 2 * quarter && wait_for_room(pager, deadline))
        continue;
}

int reclaim_pace(struct pager *pager)
{
    int error = 0;
    pager_lock(pager);
    raise_writeback(pager);
    pause_writer(pager);
    while (!error && unclean_pages(pager) >= 3 * quarter_of_room(pager)) {
        error = pager->destroyed ? -EBADFD : pager->writeback_error;
        if (!error)
            wait_for_writeback(pager);
    }
    pager_unlock(pager);
    return error;
}

/* ---- Calls ---- */

static void evict_idle(struct pager *pager, enum page_queue queue, unsigned least_age)
{
    /* Counted, as a page that cannot be evicted goes back in line. */
    for (uint64_t rounds = pager->queue_lengths[queue]; rounds > 0; rounds--) {
        const struct page *oldest = TAILQ_FIRST(&pager->queues[queue]);
        if (!oldest || age_of(pager, oldest) < least_age ||
            !evict(pager, queue, PAGER_BATCH_PAGES, least_age))
            return;
    }
}

void pager_relieve_pressure(struct pager *pager)
{
    cache_tick(pager);
    pager_lock(pager);
    evict_idle(pager, QUEUE_INACTIVE, 0);
    evict_idle(pager, QUEUE_ACTIVE, OLDEST_AGE);
    raise_writeback(pager);
    pager_unlock(pager);
    for (bool more = true; more;) {
        pager_lock(pager);
        more = arena_trim(&pager->arena);
        pager_unlock(pager);
    }
}

void pager_set_writeback_error(struct pager *pager, int error)
{
    pager_lock(pager);
    pager->writeback_error = error < 0 ? error : 0;
    pthread_cond_broadcast(&pager->room_changed);
    pager_unlock(pager);
}
