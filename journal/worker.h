/* A thread that runs one job whenever it is woken, and uses no CPU between times. */
#ifndef JOURNAL_WORKER_H
#define JOURNAL_WORKER_H

#include <pthread.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>

struct journal;

/* All zeros is a worker that was not started, and ignores every call. Its lock is a leaf. */
struct worker {
    void (*job)(struct journal *journal);
    struct journal *journal;
    pthread_t thread;
    pthread_mutex_t lock;
    pthread_cond_t changed;
    uint64_t due; /* when the job runs next, or 0 */
    atomic_bool stopping;
};

int worker_start(struct worker *worker, const char *name, void (*job)(struct journal *),
                 struct journal *journal);

/* Makes the job begin a run within `delay` nanoseconds. */
void worker_wake(struct worker *worker, uint64_t delay);

/* Waits for the job, and ends the thread. A later wake does nothing. */
void worker_stop(struct worker *worker);

#endif
