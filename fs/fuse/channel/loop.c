/*
 * Waking a thread costs more than most requests do. So one thread at a time is the *listener*: it
 * polls the device for a moment after each request, and runs the quick ones itself.
 *
 * The other workers sleep on an epoll set that holds the device only while nobody listens. A
 * listener resigns before it sleeps, and before a request that is likely to wait; another thread is
 * then woken only if a second request really comes. If a quick request waits after all, the
 * supervisor deposes its listener within two ticks. With no requests, no thread runs.
 *
 * The number of workers must be able to grow: a handler may wait for a request that is still in the
 * kernel's queue, as when it has dirty pages written back, and a full pool would never read that.
 *
 * Requests are read one at a time, in the kernel's order. That lets a request wait for earlier
 * ones that the kernel itself did not wait for (order.h).
 */
#include "fs/fuse/channel/loop.h"

#include "fs/fuse/channel/sentinel.h"
#include "fs/fuse/channel/wire.h"
#include "util/clock.h"
#include "util/macros.h"

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <sched.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <sys/mman.h>
#include <unistd.h>

#define POLL_TIME (100 * MICROSECOND)
#define LONG_YIELD MILLISECOND
#define PAUSE_FACTOR 16
#define PAUSE_MAX (200 * MILLISECOND)
#define TICK_MS 2
#define RELEASE_PATIENCE (2 * SECOND)
#define QUICK_WRITE_MAX (64 * KIB)

#define WORKERS_KEPT 2  /* the rest end when they have been idle for SPARE_MS */
#define WORKERS_EAGER 8 /* the rest are started by the supervisor, one to a tick */
#define WORKERS_MAX 1024
#define SPARE_MS 2000

/*
 * Values of `listener`. From FIRST_REQUEST on, it names the quick request being run. So the same
 * value at two ticks means one slow request, not two fast ones; and a deposed listener that returns
 * cannot mistake its successor's post for its own.
 */
enum {
    NOBODY,
    POLLING,
    FIRST_REQUEST
};

static_assert(SENTINEL_SLOTS > WORKERS_MAX + 2, "each thread that reads requests has a slot");

struct loop {
    struct server *server;
    struct worker *supervisor; /* for its buffer alone */
    int sleepers;              /* the epoll set */
    int end_event;             /* stays readable once the loop has ended */
    int work_event;            /* wakes a supervisor that has stopped ticking */

    _Atomic uint64_t listener;
    _Atomic uint64_t poll_from; /* no polling before this time */
    atomic_uint workers;        /* changes under `lock` */
    atomic_uint idle;
    atomic_bool ticking;
    atomic_bool ended;
    atomic_int error;

    pthread_mutex_t lock; /* a leaf */
    pthread_cond_t changed;
    pthread_t last_ended; /* each worker that ends joins the one before it */
    bool any_ended;
};

struct worker {
    struct wire_buffer buffer; /* first, so that it starts a page */
    int slot;                  /* the sentinel's, or -1 */
    struct loop *loop;
    loop_errand *last_errand; /* or NULL; the loop ends when it is done */
};

/* The quick request that this thread is running as the listener, if `loop` is not NULL. */
static thread_local struct {
    struct loop *loop;
    uint64_t request;
} quick;

static void *work(void *context);

static void end_loop(struct loop *loop, int rc)
{
    if (!atomic_exchange(&loop->ended, true))
        loop->error = rc == -ENODEV ? 0 : rc;
    order_end(&loop->server->order);
    eventfd_write(loop->end_event, 1);
}

/* Mapped, so that a worker costs only the pages that it has used, and gives them back. */
static struct worker *new_worker(struct loop *loop)
{
    struct worker *worker =
        mmap(NULL, sizeof(*worker), PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);

    if (worker == MAP_FAILED)
        return NULL;
    worker->loop = loop;
    worker->slot = sentinel_take_slot(&worker->buffer);
    return worker;
}

static void free_worker(struct worker *worker)
{
    sentinel_return_slot(worker->slot);
    munmap(worker, sizeof(*worker));
}

static int receive(struct worker *worker)
{
    return wire_receive(worker->loop->server->device, &worker->buffer);
}

static int add_worker(struct loop *loop, loop_errand *last_errand)
{
    struct worker *worker = new_worker(loop);
    pthread_t thread;

    if (!worker)
        return -ENOMEM;
    worker->last_errand = last_errand;
    pthread_mutex_lock(&loop->lock);
    loop->workers++;
    loop->idle++;

    int rc = -pthread_create(&thread, NULL, work, worker);

    if (rc) {
        loop->idle--;
        loop->workers--;
        free_worker(worker);
    }
    pthread_mutex_unlock(&loop->lock);
    return rc;
}

/* Call it after `listener` becomes NOBODY, or a sleeper could wake and find the post taken. */
static void call_for_listener(struct loop *loop)
{
    /* One shot, so that a request wakes one sleeper, and the rest sleep on while it listens. */
    struct epoll_event event = {.events = EPOLLIN | EPOLLONESHOT};
    int device = loop->server->device;

    if (epoll_ctl(loop->sleepers, EPOLL_CTL_ADD, device, &event) == 0)
        return;
    if (errno == EEXIST)
        epoll_ctl(loop->sleepers, EPOLL_CTL_MOD, device, &event); /* fails if someone listens */
    else
        end_loop(loop, -errno);
}

static void resign(struct loop *loop)
{
    loop->listener = NOBODY;
    call_for_listener(loop);
}

static bool change_listener(struct loop *loop, uint64_t from, uint64_t to)
{
    return atomic_compare_exchange_strong(&loop->listener, &from, to);
}

/*
 * Yielding lets the program that will send the next request have this processor, if it needs it.
 * But on a busy machine it gives away a whole time slice, where a sleeper would have been woken at
 * once. So a long yield stops the polling, for long enough that such delays stay a small share.
 */
static void yield(struct loop *loop, uint64_t start)
{
    sched_yield();

    uint64_t end = clock_now();

    if (end - start > LONG_YIELD)
        loop->poll_from = end + min_u64(PAUSE_FACTOR * (end - start), PAUSE_MAX);
}

static bool poll_briefly(struct loop *loop, struct worker *worker)
{
    uint64_t deadline = 0;

    while (!loop->ended) {
        int rc = receive(worker);

        if (rc == 0 && order_take_echo(&loop->server->order, &worker->buffer))
            continue;
        if (rc == 0)
            return true;
        if (rc != -EAGAIN)
            end_loop(loop, rc);

        uint64_t now = clock_now();

        if (deadline == 0)
            deadline = now + POLL_TIME;
        if (now >= deadline || now < loop->poll_from)
            break;
        yield(loop, now);
    }
    return false;
}

static bool likely_to_wait(const struct wire_buffer *buffer)
{
    switch (buffer->header.opcode) {
    case FUSE_WRITE:
        return buffer->write.size > QUICK_WRITE_MAX;
    case FUSE_READ:
    case FUSE_FSYNC:
    case FUSE_FSYNCDIR:
    case FUSE_SYNCFS:
    case FUSE_DESTROY:
    case FUSE_FALLOCATE:
    case FUSE_COPY_FILE_RANGE:
    case FUSE_LSEEK:
    case FUSE_IOCTL:
        return true;
    default:
        return false;
    }
}

/* These would meet the way of mapping, or the data, of an open that a RELEASE is ending. */
static bool follows_release(const struct wire_buffer *buffer)
{
    uint32_t opcode = buffer->header.opcode;

    if (opcode == FUSE_READ) {
        const struct handle *handle = handle_of(&(struct fuse_file_info){.fh = buffer->read.fh});

        return handle && fs_file_is_transactional(handle->file);
    }
    return opcode == FUSE_OPEN || opcode == FUSE_GETATTR || opcode == FUSE_FSYNC;
}

/*
 * A RELEASE may empty the kernel's cache, and then waits for the file's pages. A READ holds some,
 * and a kernel may hold dirty ones back during an open with O_TRUNC. So those cannot wait for ever.
 */
static void await_release(struct loop *loop, const struct wire_buffer *buffer)
{
    uint32_t opcode = buffer->header.opcode;
    bool holds = opcode == FUSE_READ || (opcode == FUSE_OPEN && (buffer->open.flags & O_TRUNC));

    order_await_releases(&loop->server->order, buffer->header.nodeid,
                         holds ? clock_now() + RELEASE_PATIENCE : UINT64_MAX);
}

/* `flight` is NULL if the request is not one. */
static void dispatch(struct loop *loop, struct wire_buffer *buffer, struct flight *flight)
{
    if (follows_release(buffer))
        await_release(loop, buffer);
    fs_act_for((pid_t)buffer->header.pid);
    wire_dispatch(loop->server, buffer);
    if (flight)
        order_leave(&loop->server->order, flight);
    fs_purge(loop->server->fs);
}

/* If it fails, the supervisor tries again. */
static void keep_one_idle(struct loop *loop)
{
    if (loop->idle == 0 && loop->workers < WORKERS_EAGER)
        add_worker(loop, NULL);
}

void loop_step_aside(void)
{
    struct loop *loop = quick.loop;

    quick.loop = NULL;
    if (loop && change_listener(loop, quick.request, NOBODY)) {
        call_for_listener(loop);
        keep_one_idle(loop);
    }
}

/* The listener can be deposed meanwhile. Returns whether this thread still is. */
static bool run_quick(struct loop *loop, struct wire_buffer *buffer, struct flight *flight)
{
    quick.loop = loop;
    quick.request = FIRST_REQUEST + buffer->header.unique;
    loop->listener = quick.request;
    dispatch(loop, buffer, flight);
    quick.loop = NULL;
    return change_listener(loop, quick.request, POLLING);
}

/* The listener calls it before it reads on, so that no later sync can overtake the close. */
static void handle_released(const struct fuse_release_in *release)
{
    const struct handle *handle = handle_of(&(struct fuse_file_info){.fh = release->fh});

    if (handle)
        fs_file_closing(handle->file);
}

/* Runs requests for as long as this thread is the listener. Returns false if they ran out. */
static bool be_listener(struct loop *loop, struct worker *worker)
{
    struct wire_buffer *buffer = &worker->buffer;

    while (poll_briefly(loop, worker)) {
        struct flight room;
        struct flight *flight = order_enter(&loop->server->order, buffer, &room) ? &room : NULL;

        if (buffer->header.opcode == FUSE_RELEASE)
            handle_released(&buffer->release);
        if (likely_to_wait(buffer)) {
            resign(loop);
            keep_one_idle(loop);
            dispatch(loop, buffer, flight);
            return true;
        }
        if (!run_quick(loop, buffer, flight))
            return true;
    }
    resign(loop);
    return false;
}

static void serve_while_busy(struct loop *loop, struct worker *worker)
{
    if (!atomic_exchange(&loop->ticking, true))
        eventfd_write(loop->work_event, 1);
    if (!change_listener(loop, NOBODY, POLLING))
        return;
    /* The device must leave the set: with an empty mask it would still wake a sleeper. */
    while (be_listener(loop, worker) && change_listener(loop, NOBODY, POLLING))
        epoll_ctl(loop->sleepers, EPOLL_CTL_DEL, loop->server->device, NULL);
}

/* Ends an idle worker's part, unless it is still needed. */
static bool retire(struct loop *loop)
{
    pthread_mutex_lock(&loop->lock);
    if (!loop->ended && (loop->workers <= WORKERS_KEPT || loop->idle <= 1)) {
        pthread_mutex_unlock(&loop->lock);
        return false;
    }

    pthread_t previous = loop->last_ended;
    bool has_previous = loop->any_ended;

    loop->last_ended = pthread_self();
    loop->any_ended = true;
    loop->idle--;
    loop->workers--;
    pthread_cond_broadcast(&loop->changed);
    pthread_mutex_unlock(&loop->lock);
    if (has_previous)
        pthread_join(previous, NULL);
    return true;
}

static void *work(void *context)
{
    struct worker *worker = context;
    struct loop *loop = worker->loop;
    int events;

    if (worker->last_errand) {
        loop->idle--;
        worker->last_errand(loop->server);
        loop->idle++;
        end_loop(loop, 0);
    }
    do {
        struct epoll_event event;

        events =
            epoll_wait(loop->sleepers, &event, 1, loop->workers > WORKERS_KEPT ? SPARE_MS : -1);
        if (events > 0) {
            loop->idle--;
            serve_while_busy(loop, worker);
            loop->idle++;
        }
    } while ((events != 0 && !loop->ended) || !retire(loop));
    free_worker(worker);
    return NULL;
}

/* `before` is the listener at the last tick. Returns the listener now. */
static uint64_t tick(struct loop *loop, uint64_t before)
{
    struct pollfd device = {.fd = loop->server->device, .events = POLLIN};

    if (before >= FIRST_REQUEST && change_listener(loop, before, NOBODY))
        call_for_listener(loop);
    /* Only for a request that nobody is free to read, so slow handlers alone start no threads. */
    if (loop->listener == NOBODY && loop->idle == 0 && loop->workers < WORKERS_MAX &&
        poll(&device, 1, 0) > 0)
        add_worker(loop, NULL);
    if (loop->idle == loop->workers) {
        loop->ticking = false;
        if (loop->idle != loop->workers) /* one woke just now, and may have seen it still true */
            loop->ticking = true;
    }
    return loop->listener;
}

void loop_supervise(struct loop *loop, loop_errand *last_errand)
{
    struct pollfd events[] = {
        {.fd = loop->server->stop_event, .events = POLLIN},
        {.fd = loop->work_event, .events = POLLIN},
        {.fd = loop->end_event, .events = POLLIN},
    };
    uint64_t listener = NOBODY;
    eventfd_t count;

    while (!loop->ended) {
        int ready = poll(events, ARRAY_COUNT(events), loop->ticking ? TICK_MS : -1);

        if (ready == 0)
            listener = tick(loop, listener);
        if (ready > 0 && events[1].revents)
            eventfd_read(loop->work_event, &count);
        if (ready > 0 && events[0].revents) {
            /* The errand may wait for requests, so a worker runs it while this thread ticks on. */
            events[0].fd = -1;
            if (add_worker(loop, last_errand))
                end_loop(loop, -EAGAIN);
        }
    }
}

static int answer_init(struct loop *loop)
{
    struct pollfd device = {.fd = loop->server->device, .events = POLLIN};
    int rc;

    while ((rc = receive(loop->supervisor)) == -EAGAIN)
        poll(&device, 1, -1);
    if (rc)
        return rc;
    wire_dispatch(loop->server, &loop->supervisor->buffer);
    return fuse_session_exited(loop->server->session) ? -EPROTO : 0;
}

static int open_events(struct loop *loop)
{
    struct epoll_event event = {.events = EPOLLIN};

    loop->sleepers = epoll_create1(EPOLL_CLOEXEC);
    loop->end_event = eventfd(0, EFD_CLOEXEC);
    loop->work_event = eventfd(0, EFD_CLOEXEC);
    if (loop->sleepers < 0 || loop->end_event < 0 || loop->work_event < 0)
        return -errno;
    return epoll_ctl(loop->sleepers, EPOLL_CTL_ADD, loop->end_event, &event) ? -errno : 0;
}

int loop_start(struct server *server, struct loop **loop)
{
    struct loop *new = calloc(1, sizeof(*new));

    if (!new)
        return -ENOMEM;
    new->server = server;
    pthread_mutex_init(&new->lock, NULL);
    clock_cond_init(&new->changed);

    int rc = open_events(new);

    if (rc == 0 && !(new->supervisor = new_worker(new)))
        rc = -ENOMEM;
    if (rc == 0)
        rc = answer_init(new);
    if (rc == 0)
        rc = add_worker(new, NULL);
    if (rc) {
        loop_finish(new);
        return rc;
    }
    call_for_listener(new);
    *loop = new;
    return 0;
}

/* Refusing a DESTROY would let umount return before all is durable. */
static void turn_away(struct server *server, struct wire_buffer *buffer)
{
    if (buffer->header.opcode == FUSE_DESTROY)
        wire_dispatch(server, buffer);
    else
        wire_refuse(server->device, buffer->header.unique);
}

/* A handler that empties the kernel's cache waits for other requests, so they need an answer. */
static void await_workers(struct loop *loop)
{
    pthread_mutex_lock(&loop->lock);
    while (loop->workers > 0) {
        if (clock_wait_until(&loop->changed, &loop->lock, clock_now() + TICK_MS * MILLISECOND))
            continue;
        pthread_mutex_unlock(&loop->lock);
        while (loop->workers > 0 && receive(loop->supervisor) == 0)
            turn_away(loop->server, &loop->supervisor->buffer);
        pthread_mutex_lock(&loop->lock);
    }
    pthread_mutex_unlock(&loop->lock);
}

int loop_finish(struct loop *loop)
{
    end_loop(loop, 0);
    await_workers(loop);
    if (loop->any_ended)
        pthread_join(loop->last_ended, NULL);

    int rc = loop->error;

    if (loop->supervisor)
        free_worker(loop->supervisor);
    close(loop->sleepers);
    close(loop->end_event);
    close(loop->work_event);
    pthread_cond_destroy(&loop->changed);
    pthread_mutex_destroy(&loop->lock);
    free(loop);
    return rc;
}
