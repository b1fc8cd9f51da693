#include "pager/base/port.h"

#include "pager/base/object.h"
#include "util/clock.h"

#include <stdlib.h>

static const char *const command_names[] = {
    [PAGER_READ] = "READ",
    [PAGER_DIRTY] = "DIRTY",
    [PAGER_DIRTY_MODE] = "DIRTY_MODE",
    [PAGER_WRITEBACK] = "WRITEBACK",
    [PAGER_NO_CLONES] = "NO_CLONES",
    [PAGER_COMPLETE] = "COMPLETE",
};

static void emit(struct pager *pager, struct pager_event event)
{
    if (!atomic_load_explicit(&pager->tracer, memory_order_relaxed))
        return;
    pthread_mutex_lock(&pager->tracer_lock);
    pager_tracer *tracer = atomic_load_explicit(&pager->tracer, memory_order_relaxed);
    if (tracer)
        tracer(pager->tracer_context, &event);
    pthread_mutex_unlock(&pager->tracer_lock);
}

int trace_reply(struct object *object, const char *name, uint64_t offset, uint64_t length,
                int status)
{
    emit(object->pager, (struct pager_event){name, false, object->key, offset, length, status});
    return status;
}

void pager_set_tracer(struct pager *pager, pager_tracer *tracer, void *context)
{
    pthread_mutex_lock(&pager->tracer_lock);
    atomic_store_explicit(&pager->tracer, tracer, memory_order_relaxed);
    pager->tracer_context = context;
    pthread_mutex_unlock(&pager->tracer_lock);
}

int port_reserve_packet(const struct pager *pager, struct packet **packet)
{
    if (pager->config.handler)
        return 0;
    *packet = malloc(sizeof(**packet));
    return *packet ? 0 : -ENOMEM;
}

/* Called with the pager's lock, which it drops while the handler runs. */
static void deliver(struct object *object, struct pager_request request, struct packet *packet)
{
    struct pager *pager = object->pager;
    pager->request_counts[request.command]++;
    emit(pager, (struct pager_event){command_names[request.command], true, request.key,
                                     request.offset, request.length, 0});
    if (packet) {
        packet->request = request;
        STAILQ_INSERT_TAIL(&pager->port, packet, link);
        pager->queued_writebacks += request.command == PAGER_WRITEBACK;
        pthread_cond_signal(&pager->port_changed);
        return;
    }
    object->delivery.delivering++;
    pager->delivering++;
    pager_unlock(pager);
    pager->config.handler(pager->config.context, &request);
    pager_lock(pager);
    object->delivery.delivering--;
    if (--pager->delivering == 0 && pager->destroyed)
        pthread_cond_broadcast(&pager->port_changed);
}

static void deliver_complete_if_due(struct object *object)
{
    if (!object->delivery.complete_due || object->delivery.delivering || object->pager->destroyed)
        return;
    struct packet *packet = object->delivery.farewell;
    object->delivery.farewell = NULL;
    object->delivery.complete_due = false;
    deliver(object, (struct pager_request){.command = PAGER_COMPLETE, .key = object->key}, packet);
}

int port_raise(struct object *object, enum pager_command command, uint64_t first, uint64_t end,
               struct packet *packet)
{
    struct pager *pager = object->pager;
    if (!packet && port_reserve_packet(pager, &packet))
        return -ENOMEM;
    pager_lock(pager);
    bool open = !object->delivery.complete && !pager->destroyed;
    if (open) {
        deliver(
            object,
            (struct pager_request){command, object->key, to_bytes(first), to_bytes(end - first)},
            packet);
        deliver_complete_if_due(object);
    }
    pager_unlock(pager);
    if (!open)
        free(packet);
    return open ? 0 : -EBADFD;
}

void port_complete(struct object *object)
{
    pager_lock(object->pager);
    object->delivery.complete_due |= !object->delivery.complete;
    object->delivery.complete = true;
    deliver_complete_if_due(object);
    pager_unlock(object->pager);
}

static int take_packet(struct pager *pager, struct pager_request *request)
{
    struct packet *packet = STAILQ_FIRST(&pager->port);
    if (pager->destroyed)
        return -EBADFD;
    if (!packet)
        return -ETIMEDOUT;
    STAILQ_REMOVE_HEAD(&pager->port, link);
    *request = packet->request;
    pager->queued_writebacks -= request->command == PAGER_WRITEBACK;
    free(packet);
    return 0;
}

int pager_wait(struct pager *pager, int timeout_ms, struct pager_request *request)
{
    uint64_t deadline = clock_now() + (timeout_ms > 0 ? (uint64_t)timeout_ms * MILLISECOND : 0);
    pager_lock(pager);
    pager->references++;
    while (STAILQ_EMPTY(&pager->port) && !pager->destroyed) {
        if (timeout_ms < 0)
            pthread_cond_wait(&pager->port_changed, &pager->lock);
        else if (!clock_wait_until(&pager->port_changed, &pager->lock, deadline))
            break;
    }
    int error = take_packet(pager, request);
    unlock_and_release_pager(pager);
    return error;
}
