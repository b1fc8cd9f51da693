/*
 * Tells the pager when the system is short of memory, as Linux's pressure stall information says.
 */
#ifndef FS_CORE_PRESSURE_H
#define FS_CORE_PRESSURE_H

#include "pager/pager.h"

#include <pthread.h>

struct pressure_watch {
    struct pager *pager;
    int trigger;
    int stop_event;
    bool started;
    pthread_t thread;
};

/* Does nothing where the kernel keeps no such information, or does not let this user wait on it. */
void pressure_watch_get(struct pressure_watch *watch, struct pager *pager);
void pressure_watch_stop(struct pressure_watch *watch);

#endif
