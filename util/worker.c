#include "util/worker.h"

#include "util/clock.h"
#include "util/macros.h"

#include <signal.h>

static void *work(void *context)
{
    struct worker *worker = context;

    pthread_mutex_lock(&worker->lock);
    while (!worker->stopping) {
        if (worker->due == 0) {
            pthread_cond_wait(&worker->changed, &worker->lock);
        } else if (worker->due > clock_now()) {
            clock_wait_until(&worker->changed, &worker->lock, worker->due);
        } else {
            worker->due = 0;
            pthread_mutex_unlock(&worker->lock);
            worker->job(worker->context);
            pthread_mutex_lock(&worker->lock);
        }
    }
    pthread_mutex_unlock(&worker->lock);
    return NULL;
}

int worker_start(struct worker *worker, const char *name, worker_job *job, void *context)
{
    sigset_t blocked;
    sigset_t before;
    int rc;

    worker->job = job;
    worker->context = context;
    pthread_mutex_init(&worker->lock, NULL);
    clock_cond_init(&worker->changed);

    /* The program's signals belong to its own threads. */
    sigfillset(&blocked);
    sigdelset(&blocked, SIGSEGV);
    sigdelset(&blocked, SIGBUS);
    sigdelset(&blocked, SIGFPE);
    pthread_sigmask(SIG_BLOCK, &blocked, &before);
    rc = pthread_create(&worker->thread, NULL, work, worker);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    if (rc)
        worker->stopping = true;
    else
        pthread_setname_np(worker->thread, name);
    return -rc;
}

void worker_wake(struct worker *worker, uint64_t delay)
{
    if (worker->job)
        worker_wake_at(worker, clock_now() + delay);
}

void worker_wake_at(struct worker *worker, uint64_t deadline)
{
    uint64_t due = max_u64(deadline, 1);

    if (!worker->job)
        return;
    pthread_mutex_lock(&worker->lock);
    if (worker->due == 0 || due < worker->due) {
        worker->due = due;
        pthread_cond_signal(&worker->changed);
    }
    pthread_mutex_unlock(&worker->lock);
}

void worker_stop(struct worker *worker)
{
    if (!worker->job || worker->stopping)
        return;
    pthread_mutex_lock(&worker->lock);
    worker->stopping = true;
    pthread_cond_signal(&worker->changed);
    pthread_mutex_unlock(&worker->lock);
    pthread_join(worker->thread, NULL);
}
