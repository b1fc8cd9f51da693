/*
 * Asynchronous requests. A queue is a list of jobs in the order they were submitted; each stays
 * there until its completion is collected. A few threads take the first job that no earlier one
 * holds back, and make the ordinary, blocking call.
 */
#include "client/pagerfs.h"

#include <errno.h>
#include <pthread.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/queue.h>
#include <time.h>

#define WORKERS 4 /* enough for independent commits to share a flush */
#define ANY_BARRIER (PAGERFS_RELEASE | PAGERFS_ACQUIRE)

enum job_state {
    JOB_WAITING,
    JOB_RUNNING,
    JOB_ENDED,
};

struct job {
    TAILQ_ENTRY(job) link;
    enum job_state state;
    bool cancelled; /* it follows a failure; it keeps its turn, since others may follow it */
    int64_t result;
    struct pagerfs_request request;
    struct pagerfs_range ranges[];
};

struct pagerfs_queue {
    pthread_mutex_t lock;
    pthread_cond_t work;  /* a job may have become ready */
    pthread_cond_t ended; /* a job has ended */
    TAILQ_HEAD(, job) jobs;
    size_t job_count;
    bool closing;
    size_t worker_count;
    pthread_t workers[WORKERS];
};

/* The whole rule of order. `earlier` may be the union of the barriers of several jobs. */
static bool must_follow(unsigned earlier, unsigned later)
{
    return (later & PAGERFS_RELEASE) || (earlier & PAGERFS_ACQUIRE) || (earlier && later);
}

static struct job *first_ready(struct pagerfs_queue *queue)
{
    bool any_earlier = false;
    unsigned earlier = 0;
    struct job *job;

    TAILQ_FOREACH (job, &queue->jobs, link) {
        if (job->state == JOB_ENDED)
            continue;
        if (job->state == JOB_WAITING &&
            !(any_earlier && must_follow(earlier, job->request.barriers)))
            return job;
        any_earlier = true;
        earlier |= job->request.barriers;
    }
    return NULL;
}

static int run_on_range(enum pagerfs_operation operation, const struct pagerfs_range *range)
{
    if (operation == PAGERFS_OP_DISCARD)
        return pagerfs_discard(range->fd, range->offset, range->length);
    if (operation == PAGERFS_OP_FORGET_WRITES)
        return pagerfs_forget_writes(range->fd, range->offset, range->length);
    return pagerfs_hint(range->fd, PAGERFS_HINT_WILL_NEED, range->offset, range->length);
}

static int64_t run(const struct pagerfs_request *request)
{
    const struct pagerfs_range *ranges = request->ranges;
    int rc = 0;

    if (request->operation == PAGERFS_OP_COMMIT)
        return pagerfs_commit(ranges, request->count);
    if (request->operation == PAGERFS_OP_COPY)
        return pagerfs_copy(ranges[0].fd, ranges[0].offset, ranges[1].fd, ranges[1].offset,
                            ranges[0].length);
    for (size_t i = 0; i < request->count && rc == 0; i++)
        rc = run_on_range(request->operation, &ranges[i]);
    return rc;
}

static void cancel_if_after_failure(const struct job *earlier, struct job *later)
{
    if (earlier->result < 0 && must_follow(earlier->request.barriers, later->request.barriers))
        later->cancelled = true;
}

static void end_job(struct pagerfs_queue *queue, struct job *job, int64_t result)
{
    job->state = JOB_ENDED;
    job->result = result;
    for (struct job *later = TAILQ_NEXT(job, link); later; later = TAILQ_NEXT(later, link))
        cancel_if_after_failure(job, later);
    pthread_cond_broadcast(&queue->work);
    pthread_cond_broadcast(&queue->ended);
}

/* A worker may leave while jobs wait: they wait for a running job, whose worker is still here. */
static void *work(void *argument)
{
    struct pagerfs_queue *queue = argument;

    pthread_mutex_lock(&queue->lock);
    for (struct job *job; (job = first_ready(queue)) || !queue->closing;) {
        if (!job) {
            pthread_cond_wait(&queue->work, &queue->lock);
            continue;
        }
        bool cancelled = job->cancelled;
        job->state = JOB_RUNNING;
        pthread_mutex_unlock(&queue->lock);
        int64_t result = cancelled ? -ECANCELED : run(&job->request);
        pthread_mutex_lock(&queue->lock);
        end_job(queue, job, result);
    }
    pthread_mutex_unlock(&queue->lock);
    return NULL;
}

/* The workers must not take signals that the program meant for its own threads. */
static int start_workers(struct pagerfs_queue *queue)
{
    sigset_t all;
    sigset_t old;
    int error = 0;

    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &old);
    while (queue->worker_count < WORKERS && error == 0) {
        error = pthread_create(&queue->workers[queue->worker_count], NULL, work, queue);
        queue->worker_count += error == 0;
    }
    pthread_sigmask(SIG_SETMASK, &old, NULL);
    return -error;
}

int pagerfs_queue_create(struct pagerfs_queue **queue)
{
    struct pagerfs_queue *made = calloc(1, sizeof(*made));
    pthread_condattr_t monotonic;

    if (!made)
        return -ENOMEM;
    pthread_mutex_init(&made->lock, NULL);
    pthread_cond_init(&made->work, NULL);
    pthread_condattr_init(&monotonic);
    pthread_condattr_setclock(&monotonic, CLOCK_MONOTONIC);
    pthread_cond_init(&made->ended, &monotonic);
    pthread_condattr_destroy(&monotonic);
    TAILQ_INIT(&made->jobs);

    int rc = start_workers(made);
    if (rc < 0)
        pagerfs_queue_destroy(made);
    else
        *queue = made;
    return rc;
}

void pagerfs_queue_destroy(struct pagerfs_queue *queue)
{
    if (!queue)
        return;
    pthread_mutex_lock(&queue->lock);
    queue->closing = true;
    pthread_cond_broadcast(&queue->work);
    pthread_mutex_unlock(&queue->lock);
    for (size_t i = 0; i < queue->worker_count; i++)
        pthread_join(queue->workers[i], NULL);

    for (struct job *job = TAILQ_FIRST(&queue->jobs), *next; job; job = next) {
        next = TAILQ_NEXT(job, link);
        free(job);
    }
    pthread_cond_destroy(&queue->ended);
    pthread_cond_destroy(&queue->work);
    pthread_mutex_destroy(&queue->lock);
    free(queue);
}

static int check_request(const struct pagerfs_request *request)
{
    if (request->operation < PAGERFS_OP_COMMIT || request->operation > PAGERFS_OP_COPY)
        return -EINVAL;
    if (request->barriers & ~ANY_BARRIER)
        return -EINVAL;
    if (request->operation == PAGERFS_OP_COPY && request->count != 2)
        return -EINVAL;
    return request->count > PAGERFS_MAX_RANGES ? -E2BIG : 0;
}

static int add_job(struct pagerfs_queue *queue, struct job *job)
{
    struct job *earlier;

    if (queue->job_count == PAGERFS_MAX_REQUESTS)
        return -EAGAIN;
    TAILQ_FOREACH (earlier, &queue->jobs, link)
        cancel_if_after_failure(earlier, job);
    TAILQ_INSERT_TAIL(&queue->jobs, job, link);
    queue->job_count++;
    pthread_cond_signal(&queue->work);
    return 0;
}

int pagerfs_queue_submit(struct pagerfs_queue *queue, const struct pagerfs_request *request)
{
    int rc = check_request(request);

    if (rc < 0)
        return rc;
    struct job *job = calloc(1, sizeof(*job) + request->count * sizeof(job->ranges[0]));
    if (!job)
        return -ENOMEM;
    job->request = *request;
    job->request.ranges = job->ranges;
    if (request->count > 0)
        memcpy(job->ranges, request->ranges, request->count * sizeof(job->ranges[0]));

    pthread_mutex_lock(&queue->lock);
    rc = add_job(queue, job);
    pthread_mutex_unlock(&queue->lock);
    if (rc < 0)
        free(job);
    return rc;
}

static bool take_ended(struct pagerfs_queue *queue, struct pagerfs_completion *completion)
{
    struct job *job = TAILQ_FIRST(&queue->jobs);

    while (job && job->state != JOB_ENDED)
        job = TAILQ_NEXT(job, link);
    if (!job)
        return false;
    completion->context = job->request.context;
    completion->result = job->result;
    TAILQ_REMOVE(&queue->jobs, job, link);
    queue->job_count--;
    free(job);
    return true;
}

static struct timespec deadline_after(int milliseconds)
{
    struct timespec time;

    clock_gettime(CLOCK_MONOTONIC, &time);
    time.tv_nsec += milliseconds % 1000 * 1000000L;
    time.tv_sec += milliseconds / 1000 + time.tv_nsec / 1000000000L;
    time.tv_nsec %= 1000000000L;
    return time;
}

int pagerfs_queue_collect(struct pagerfs_queue *queue, int timeout_ms,
                          struct pagerfs_completion *completion)
{
    struct timespec deadline = deadline_after(timeout_ms < 0 ? 0 : timeout_ms);
    int rc = 0;

    pthread_mutex_lock(&queue->lock);
    while (rc == 0 && !take_ended(queue, completion)) {
        if (queue->job_count == 0)
            rc = -ENOENT;
        else if (timeout_ms < 0)
            pthread_cond_wait(&queue->ended, &queue->lock);
        else
            rc = -pthread_cond_timedwait(&queue->ended, &queue->lock, &deadline);
    }
    pthread_mutex_unlock(&queue->lock);
    return rc;
}
