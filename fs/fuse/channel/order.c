#include "fs/fuse/channel/order.h"

#include "fs/fuse/channel/wire.h"
#include "util/clock.h"

#include <unistd.h>

void order_init(struct order *order)
{
    pthread_mutex_init(&order->lock, NULL);
    clock_cond_init(&order->changed);
}

void order_destroy(struct order *order)
{
    pthread_cond_destroy(&order->changed);
    pthread_mutex_destroy(&order->lock);
}

static void wake_and_unlock(struct order *order)
{
    if (order->waiters)
        pthread_cond_broadcast(&order->changed);
    pthread_mutex_unlock(&order->lock);
}

void order_end(struct order *order)
{
    pthread_mutex_lock(&order->lock);
    order->ended = true;
    wake_and_unlock(order);
}

bool order_has_ended(struct order *order)
{
    pthread_mutex_lock(&order->lock);

    bool ended = order->ended;

    pthread_mutex_unlock(&order->lock);
    return ended;
}

bool order_enter(struct order *order, const struct wire_buffer *buffer, struct flight *flight)
{
    uint32_t opcode = buffer->header.opcode;

    if (opcode != FUSE_READ && opcode != FUSE_RELEASE &&
        !(opcode == FUSE_WRITE && (buffer->write.write_flags & FUSE_WRITE_CACHE)))
        return false;
    flight->ino = buffer->header.nodeid;
    flight->is_release = opcode == FUSE_RELEASE;
    pthread_mutex_lock(&order->lock);
    flight->serial = ++order->serials;
    LIST_INSERT_HEAD(&order->flights, flight, link);
    pthread_mutex_unlock(&order->lock);
    return true;
}

void order_leave(struct order *order, struct flight *flight)
{
    pthread_mutex_lock(&order->lock);
    LIST_REMOVE(flight, link);
    wake_and_unlock(order);
}

bool order_take_echo(struct order *order, const struct wire_buffer *buffer)
{
    if (buffer->header.opcode != FUSE_NOTIFY_REPLY)
        return false;
    pthread_mutex_lock(&order->lock);
    if (buffer->header.unique > order->echoes_seen)
        order->echoes_seen = buffer->header.unique;
    wake_and_unlock(order);
    return true;
}

static bool wait_locked(struct order *order, uint64_t deadline)
{
    order->waiters++;

    bool in_time = clock_wait_until(&order->changed, &order->lock, deadline);

    order->waiters--;
    return in_time;
}

static bool is_in_flight(const struct order *order, uint64_t ino, bool releases, uint64_t last)
{
    const struct flight *flight;

    LIST_FOREACH (flight, &order->flights, link) {
        if (flight->ino == ino && flight->is_release == releases && flight->serial <= last)
            return true;
    }
    return false;
}

static void await_flights(struct order *order, uint64_t ino, bool releases, uint64_t deadline)
{
    pthread_mutex_lock(&order->lock);

    uint64_t last = order->serials;

    while (is_in_flight(order, ino, releases, last) && wait_locked(order, deadline))
        continue;
    pthread_mutex_unlock(&order->lock);
}

void order_await_releases(struct order *order, uint64_t ino, uint64_t deadline)
{
    await_flights(order, ino, true, deadline);
}

/*
 * Waits until every request that the kernel has queued has been read. Asked for none of a file's
 * cached bytes, the kernel sends them, and that *echo* joins the back of the same queue. If it
 * does not know the inode, it has no request for it either.
 */
void order_await_queue(struct server *server, uint64_t ino)
{
    struct order *order = &server->order;
    struct {
        struct fuse_out_header header;
        struct fuse_notify_retrieve_out retrieve;
    } message = {{sizeof(message), FUSE_NOTIFY_RETRIEVE, 0}, {.nodeid = ino}};

    pthread_mutex_lock(&order->lock);

    uint64_t echo = message.retrieve.notify_unique = ++order->echoes_sent;

    pthread_mutex_unlock(&order->lock);
    if (write(server->device, &message, sizeof(message)) < 0)
        return;
    pthread_mutex_lock(&order->lock);
    while (order->echoes_seen < echo && !order->ended)
        wait_locked(order, UINT64_MAX);
    pthread_mutex_unlock(&order->lock);
}

/* The kernel queues a RELEASE while it takes the last answer that the open was waiting for. */
void order_await_closes(struct server *server, uint64_t ino)
{
    if (!wire_is_serving())
        order_await_queue(server, ino); /* the present request came another way */
    await_flights(&server->order, ino, false, UINT64_MAX);
    order_await_queue(server, ino);
    await_flights(&server->order, ino, true, UINT64_MAX);
}

void order_await_writebacks(struct server *server, uint64_t ino)
{
    order_await_queue(server, ino);
    await_flights(&server->order, ino, false, UINT64_MAX);
}
