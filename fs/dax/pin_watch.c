#include "fs/dax/pin_watch.h"

#include "fs/process/in_flight.h"
#include "fs/process/pinned.h"
#include "util/clock.h"
#include "util/log.h"
#include "util/worker.h"

#include <errno.h>
#include <string.h>
#include <time.h>

/* A look at a process of many threads and files is long, so it is followed by a longer rest. */
#define REST_FACTOR 3

/* A look can wait for the process, and the process for the very VMO that its asker has locked. */
#define PATIENCE SECOND
#define RETRY_PAUSE MILLISECOND

/* Findings this old are renewed when they are used, so that the periodic flush learns of a pin. */
#define STALE_AGE SECOND

struct pin_watch {
    pid_t process;
    bool visible; /* in /proc */
    _Atomic bool pins_logged;
    struct worker looker;

    /* The looker's own. */
    struct in_flight flight;
    bool obstacle_logged;

    pthread_mutex_t lock;
    struct io_horizon horizon;
    address_ranges buffers;
    uint64_t looked; /* when the look that found those began */
    uint64_t rested_at;
    bool uncounted;
    bool gone;
    bool overdue; /* a wait for a look ran out, and none has succeeded since */
    pthread_cond_t look_ended;
};

static void log_pins(struct pin_watch *watch)
{
    if (!atomic_exchange(&watch->pins_logged, true))
        log_line(
            LOG_NOTICE,
            "process %d %s pinned memory: syncs of the files that it maps directly are slower, "
            "and give EIO if pages that it may have pinned do not fit the cache or are replaced",
            watch->process, watch->visible ? "has" : "is hidden, and may have");
}

/* A process that cannot be seen may always have some. */
static uint64_t probe_pins(void *context)
{
    struct pin_watch *watch = context;
    int64_t bytes = watch->visible ? pinned_bytes(watch->process) : 1;

    if (bytes <= 0)
        return 0;
    log_pins(watch);
    return (uint64_t)bytes;
}

static uint64_t thread_time(void)
{
    struct timespec time;

    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &time);
    return (uint64_t)time.tv_sec * SECOND + (uint64_t)time.tv_nsec;
}

static void look(void *context)
{
    struct pin_watch *watch = context;
    struct in_flight *flight = &watch->flight;
    uint64_t before = flight->looked;
    uint64_t start = thread_time();

    in_flight_look(flight);

    uint64_t rest = (thread_time() - start) * REST_FACTOR;
    bool gone = flight->looked == before && pinned_bytes(watch->process) < 0;

    pthread_mutex_lock(&watch->lock);
    watch->rested_at = clock_now() + rest;
    if (flight->looked != before) {
        address_ranges old = watch->buffers;

        watch->horizon = (struct io_horizon){flight->ended, flight->likely};
        watch->buffers = flight->buffers;
        flight->buffers = old;
        watch->looked = flight->looked;
        watch->overdue = false;
    }
    watch->uncounted = flight->uncounted;
    watch->gone = gone;
    pthread_cond_broadcast(&watch->look_ended);
    pthread_mutex_unlock(&watch->lock);

    if (flight->obstacle && !watch->obstacle_logged)
        log_line(LOG_NOTICE,
                 "process %d %s, so may have I/O in flight at any time: syncs of the files that it "
                 "maps directly are slower, and can give EIO once it has stored to more than the "
                 "cache holds",
                 watch->process, flight->obstacle);
    watch->obstacle_logged |= flight->obstacle != NULL;
}

static struct io_horizon get_horizon(void *context, bool look_again)
{
    struct pin_watch *watch = context;

    pthread_mutex_lock(&watch->lock);
    struct io_horizon horizon = watch->horizon;
    uint64_t rested_at = watch->rested_at;
    pthread_mutex_unlock(&watch->lock);

    if (look_again)
        worker_wake_at(&watch->looker, rested_at);
    return horizon;
}

static enum io_pin pin_at(void *context, uint64_t address)
{
    struct pin_watch *watch = context;

    pthread_mutex_lock(&watch->lock);
    enum io_pin found = address_ranges_pin(&watch->buffers, address, address + PAGER_PAGE_SIZE);
    pthread_mutex_unlock(&watch->lock);
    return found;
}

/* Called with the lock. Returns whether a look that began after `since` has succeeded. */
static bool await_look(struct pin_watch *watch, uint64_t since)
{
    uint64_t deadline = clock_now() + PATIENCE;

    for (uint64_t pause = 0; watch->looked <= since; pause = RETRY_PAUSE) {
        worker_wake(&watch->looker, pause);
        if (watch->overdue || watch->gone)
            return false;
        watch->overdue =
            !clock_wait_until(&watch->look_ended, &watch->lock, deadline) && watch->looked <= since;
    }
    return true;
}

static uint64_t find_uncounted(struct pin_watch *watch, uint64_t start, uint64_t end,
                               uint64_t since)
{
    uint64_t bytes = address_ranges_lasting(&watch->buffers, start, end);
    uint64_t now = clock_now();

    if (!since) {
        if (now - watch->looked > STALE_AGE)
            worker_wake_at(&watch->looker, watch->rested_at);
        return bytes;
    }
    /* Without an answer, it must seem that there is a new pin. */
    if (!await_look(watch, bytes ? now : min_u64(since, now)))
        return bytes + PAGER_PAGE_SIZE;
    return address_ranges_lasting(&watch->buffers, start, end);
}

static uint64_t uncounted_in(void *context, uint64_t start, uint64_t end, uint64_t since)
{
    struct pin_watch *watch = context;

    pthread_mutex_lock(&watch->lock);
    uint64_t bytes = watch->uncounted ? find_uncounted(watch, start, end, since) : 0;
    bytes = watch->gone ? 0 : bytes;
    pthread_mutex_unlock(&watch->lock);
    if (bytes)
        log_pins(watch);
    return bytes;
}

int pin_watch_start(struct address_space *space, pid_t process, struct pin_watch **result)
{
    struct pin_watch *watch = calloc(1, sizeof(*watch));

    if (!watch)
        return -ENOMEM;
    watch->process = process;
    watch->visible = pinned_bytes(process) >= 0;
    in_flight_init(&watch->flight, process);
    watch->rested_at = watch->looked = watch->flight.looked;
    watch->uncounted = watch->flight.uncounted;
    watch->horizon = (struct io_horizon){watch->flight.ended, watch->flight.likely};
    pthread_mutex_init(&watch->lock, NULL);
    clock_cond_init(&watch->look_ended);

    int rc = worker_start(&watch->looker, "pagerfs-pins", look, watch);

    if (rc) {
        pin_watch_stop(watch);
        return rc;
    }
    address_space_watch_pins(space, probe_pins, watch);
    address_space_watch_io(space, &(struct io_probe){get_horizon, pin_at, watch, uncounted_in});
    *result = watch;
    return 0;
}

void pin_watch_stop(struct pin_watch *watch)
{
    worker_stop(&watch->looker);
    in_flight_destroy(&watch->flight);
    free(watch->buffers.items);
    pthread_cond_destroy(&watch->look_ended);
    pthread_mutex_destroy(&watch->lock);
    free(watch);
}
