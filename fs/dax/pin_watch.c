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
    uint64_t rested_at;
};

/* A process that cannot be seen may always have some. */
static uint64_t probe_pins(void *context)
{
    struct pin_watch *watch = context;
    int64_t bytes = watch->visible ? pinned_bytes(watch->process) : 1;

    if (bytes <= 0)
        return 0;
    if (!atomic_exchange(&watch->pins_logged, true))
        log_line(
            LOG_NOTICE,
            "process %d %s pinned memory: syncs of the files that it maps directly are slower, "
            "and give EIO if pages that it may have pinned do not fit the cache or are replaced",
            watch->process, watch->visible ? "has" : "is hidden, and may have");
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

    pthread_mutex_lock(&watch->lock);
    watch->rested_at = clock_now() + rest;
    if (flight->looked != before) {
        address_ranges old = watch->buffers;

        watch->horizon = (struct io_horizon){flight->ended, flight->likely};
        watch->buffers = flight->buffers;
        flight->buffers = old;
    }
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

int pin_watch_start(struct address_space *space, pid_t process, struct pin_watch **result)
{
    struct pin_watch *watch = calloc(1, sizeof(*watch));

    if (!watch)
        return -ENOMEM;
    watch->process = process;
    watch->visible = pinned_bytes(process) >= 0;
    in_flight_init(&watch->flight, process);
    watch->rested_at = watch->flight.looked;
    watch->horizon = (struct io_horizon){watch->flight.ended, watch->flight.likely};
    pthread_mutex_init(&watch->lock, NULL);

    int rc = worker_start(&watch->looker, "pagerfs-pins", look, watch);

    if (rc) {
        pin_watch_stop(watch);
        return rc;
    }
    address_space_watch_pins(space, probe_pins, watch);
    address_space_watch_io(space, &(struct io_probe){get_horizon, pin_at, watch});
    *result = watch;
    return 0;
}

void pin_watch_stop(struct pin_watch *watch)
{
    worker_stop(&watch->looker);
    in_flight_destroy(&watch->flight);
    free(watch->buffers.items);
    pthread_mutex_destroy(&watch->lock);
    free(watch);
}
