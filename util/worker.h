/*
 * A thread that sleeps until a deadline, runs one job, and sleeps again. It uses no CPU between
 * times, and takes none of the program's signals.
 *
 * The deadline is forgotten just before the job begins, so a wake during a run brings another. A
 * job with work left for later wakes its own worker. Any thread may wake a worker, under any lock:
 * the worker's own is a leaf, and is not held during the job. Start it before others can wake it.
 */
#ifndef UTIL_WORKER_H
#define UTIL_WORKER_H

#include <pthread.h>
#include <stdatomic.h>
#include <stdint.h>

typedef void worker_job(void *context);

/* All zeros is a worker that was not started, and ignores every call. */
struct worker {
    worker_job *job;
    void *context;
    pthread_t thread;
    pthread_mutex_t lock;
    pthread_cond_t changed;
    uint64_t due;         /* when the job runs next, or 0 */
    atomic_bool stopping; /* a long job may read it, and end early */
};

/* `name` is the thread's, of at most 15 bytes. Returns 0 or a negative errno. */
int worker_start(struct worker *worker, const char *name, worker_job *job, void *context);

/* Makes the job begin a run within `delay` nanoseconds. An earlier deadline stands. */
void worker_wake(struct worker *worker, uint64_t delay);

/* The same, by a time of clock_now, which may have passed. */
void worker_wake_at(struct worker *worker, uint64_t deadline);

/* Waits for a job that is running, and ends the thread. No later wake runs the job. */
void worker_stop(struct worker *worker);

#endif
