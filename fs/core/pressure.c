#include "fs/core/pressure.h"

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <sys/eventfd.h>
#include <unistd.h>

/* Tasks stalled for 200 ms of 2 s, which is the shortest window that any user may ask for. */
static const char TRIGGER[] = "some 200000 2000000";

static void *watch_main(void *context)
{
    struct pressure_watch *watch = context;
    struct pollfd events[] = {{watch->trigger, POLLPRI, 0}, {watch->stop_event, POLLIN, 0}};

    pthread_setname_np(pthread_self(), "pressure");
    for (;;) {
        int ready = poll(events, 2, -1);

        if (ready < 0 && errno == EINTR)
            continue;
        if (ready < 0 || events[1].revents || events[0].revents != POLLPRI)
            return NULL;
        pager_relieve_pressure(watch->pager);
    }
}

static void close_descriptors(const struct pressure_watch *watch)
{
    if (watch->trigger >= 0)
        close(watch->trigger);
    if (watch->stop_event >= 0)
        close(watch->stop_event);
}

void pressure_watch_get(struct pressure_watch *watch, struct pager *pager)
{
    watch->pager = pager;
    watch->trigger = open("/proc/pressure/memory", O_RDWR | O_NONBLOCK | O_CLOEXEC);
    watch->stop_event = eventfd(0, EFD_CLOEXEC);
    watch->started = watch->trigger >= 0 && watch->stop_event >= 0 &&
                     write(watch->trigger, TRIGGER, sizeof(TRIGGER)) > 0 &&
                     pthread_create(&watch->thread, NULL, watch_main, watch) == 0;
    if (!watch->started)
        close_descriptors(watch);
}

void pressure_watch_stop(struct pressure_watch *watch)
{
    if (!watch->started)
        return;
    eventfd_write(watch->stop_event, 1);
    pthread_join(watch->thread, NULL);
    close_descriptors(watch);
    watch->started = false;
}
