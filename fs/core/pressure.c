#include "fs/core/pressure.h"

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <sys/eventfd.h>
#include <unistd.h>

/* Tasks stalled for 200 ms of 2 s, which is the shortest window that any user may ask for. */
static const char TRIGGER[] = "some 200000 2000000";

static void *monitor_main(void *context)
{
    struct pressure_monitor *monitor = context;
    struct pollfd events[] = {{monitor->trigger, POLLPRI, 0}, {monitor->stop_event, POLLIN, 0}};

    pthread_setname_np(pthread_self(), "pressure");
    for (;;) {
        int ready = poll(events, 2, -1);

        if (ready < 0 && errno == EINTR)
            continue;
        if (ready < 0 || events[1].revents || events[0].revents != POLLPRI)
            return NULL;
        pager_relieve_pressure(monitor->pager);
    }
}

static void close_descriptors(const struct pressure_monitor *monitor)
{
    if (monitor->trigger >= 0)
        close(monitor->trigger);
    if (monitor->stop_event >= 0)
        close(monitor->stop_event);
}

void pressure_monitor_start(struct pressure_monitor *monitor, struct pager *pager)
{
    monitor->pager = pager;
    monitor->trigger = open("/proc/pressure/memory", O_RDWR | O_NONBLOCK | O_CLOEXEC);
    monitor->stop_event = eventfd(0, EFD_CLOEXEC);
    monitor->started = monitor->trigger >= 0 && monitor->stop_event >= 0 &&
                       write(monitor->trigger, TRIGGER, sizeof(TRIGGER)) > 0 &&
                       pthread_create(&monitor->thread, NULL, monitor_main, monitor) == 0;
    if (!monitor->started)
        close_descriptors(monitor);
}

void pressure_monitor_stop(struct pressure_monitor *monitor)
{
    if (!monitor->started)
        return;
    eventfd_write(monitor->stop_event, 1);
    pthread_join(monitor->thread, NULL);
    close_descriptors(monitor);
    monitor->started = false;
}
