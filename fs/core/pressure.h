/*
 * Tells the pager when the system is short of memory, as Linux's pressure stall information says.
 */
#ifndef FS_CORE_PRESSURE_H
#define FS_CORE_PRESSURE_H

#include "pager/pager.h"

#include <pthread.h>

struct pressure_monitor {
    struct pager *pager;
    int trigger;
    int stop_event;
    bool started;
    pthread_t thread;
};

/* Does nothing where the kernel keeps no such information, or does not let this user wait on it. */
void pressure_monitor_start(struct pressure_monitor *monitor, struct pager *pager);
void pressure_monitor_stop(struct pressure_monitor *monitor);

#endif
