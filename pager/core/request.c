/* Requests change under the pager's lock, so that one call can wake the waiters of every object. */
#include "pager/base/object.h"
#include "pager/base/port.h"
#include "pager/core/access.h"
#include "pager/core/page.h"

#include <string.h>

static bool is_answered(const struct request *request, uint64_t index)
{
    uint64_t bit = index - request->first;
    return request->answered[bit / 64] >> (bit % 64) & 1;
}

static bool is_pending(const struct request *request, enum pager_command command, uint64_t index)
{
    return request->linked && !request->retired && request->command == command &&
           index >= request->first && index < request->end && !is_answered(request, index);
}

static void mark_answered(struct request *request, uint64_t first, uint64_t end)
{
    for (uint64_t i = max_u64(first, request->first); i < min_u64(end, request->end); i++)
        request->answered[(i - request->first) / 64] |= UINT64_C(1) << (i - request->first) % 64;
    if (is_answered(request, request->need))
        pthread_cond_signal(&request->changed);
}

static void retire(struct request *request)
{
    request->retired = true;
    pthread_cond_signal(&request->changed);
}

/* ---- Asking ---- */

static void unlink_request(struct request *request)
{
    LIST_REMOVE(request, by_pager);
    LIST_REMOVE(request, by_object);
    pthread_cond_destroy(&request->changed);
    request->linked = false;
}

static const struct request *find_pending(struct object *object, enum pager_command command,
                                          uint64_t index)
{
    const struct request *request;
    LIST_FOREACH (request, &object->delivery.requests, by_object) {
        if (is_pending(request, command, index))
            return request;
    }
    return NULL;
}

/* Where a new request must stop, so that it asks for nothing twice. */
static uint64_t unasked_end(struct object *object, enum pager_command command, uint64_t first,
                            uint64_t end)
{
    end = min_u64(end, first + PAGER_BATCH_PAGES);
    for (uint64_t index = first + 1; index < end && !LIST_EMPTY(&object->delivery.requests);
         index++) {
        if (find_pending(object, command, index))
            return index;
    }
    return end;
}

/* Returns whether the request is a new one, which has to be raised. */
static bool link_request(struct object *object, struct request *request, enum pager_command command,
                         uint64_t first, uint64_t end)
{
    if (request->linked)
        unlink_request(request);
    const struct request *shared = find_pending(object, command, first);
    bool arriving = command == PAGER_READ && fills_cover(object, first);
    *request = (struct request){.linked = true, .command = command, .first = first};
    if (shared) {
        request->first = shared->first;
        request->end = shared->end;
        memcpy(request->answered, shared->answered, sizeof(request->answered));
    } else {
        request->end = arriving ? first + 1 : unasked_end(object, command, first, end);
    }
    pthread_cond_init(&request->changed, NULL);
    LIST_INSERT_HEAD(&object->pager->requests, request, by_pager);
    LIST_INSERT_HEAD(&object->delivery.requests, request, by_object);
    return !shared && !arriving;
}

static void note_earmarks(struct access *access)
{
    const struct request *request = &access->request;
    bool none = access->earmarks_end == 0;
    access->earmarks_first =
        none ? request->first : min_u64(access->earmarks_first, request->first);
    access->earmarks_end = max_u64(access->earmarks_end, request->end);
}

static int await_answer(struct pager *pager, struct request *request)
{
    pager_lock(pager);
    while (!request->retired && !is_answered(request, request->need))
        pthread_cond_wait(&request->changed, &pager->lock);
    int error = request->error;
    pager_unlock(pager);
    return error;
}

int request_ask(struct access *access, enum pager_command command, uint64_t first, uint64_t end)
{
    struct object *object = access->object;
    struct request *request = &access->request;
    if (object->detached)
        return -EBADFD;
    uint64_t mode_end;
    bool pooled = command == PAGER_DIRTY &&
                  intervals_get(&object->charges.modes, first, &mode_end) == VMO_POOLED;

    pager_lock(object->pager);
    bool is_new =
        !is_pending(request, command, first) && link_request(object, request, command, first, end);
    request->need = first;
    request->error = 0;
    request->pooled = pooled;
    pager_unlock(object->pager);
    if (command == PAGER_DIRTY)
        note_earmarks(access);

    access_unlock(access);
    int error = is_new ? port_raise(object, command, first, request->end, NULL) : 0;
    int answer = error ? error : await_answer(object->pager, request);
    object_lock(object);
    if (error)
        requests_retire(object, first, request->end); /* others may have shared it */
    return answer;
}

void request_leave(struct access *access)
{
    if (!access->request.linked)
        return;
    pager_lock(access->object->pager);
    unlink_request(&access->request);
    pager_unlock(access->object->pager);
}

/* ---- Answering ---- */

void requests_answer(struct object *object, enum pager_command command, uint64_t first,
                     uint64_t end)
{
    struct request *request;
    pager_lock(object->pager);
    LIST_FOREACH (request, &object->delivery.requests, by_object) {
        if (request->command == command)
            mark_answered(request, first, end);
    }
    pager_unlock(object->pager);
}

/*
 * A failure names no request, and an overwrite can be asking for a page while it is being read. A
 * waiter that the failure was probably not meant for asks again.
 */
static bool is_meant_for_another(struct object *object, const struct request *waiter, int error)
{
    if (waiter->command != PAGER_READ)
        return (error == -EIO || error == -EBADMSG) && fills_cover(object, waiter->need);
    const struct request *other;
    LIST_FOREACH (other, &object->delivery.requests, by_object) {
        if (other->command == PAGER_DIRTY && waiter->need >= other->first &&
            waiter->need < other->end)
            return error == -ENOSPC;
    }
    return false;
}

void requests_fail(struct object *object, uint64_t first, uint64_t end, int error)
{
    struct request *request;
    pager_lock(object->pager);
    LIST_FOREACH (request, &object->delivery.requests, by_object) {
        if (request->need >= first && request->need < end && !is_answered(request, request->need) &&
            !is_meant_for_another(object, request, error))
            request->error = error;
        mark_answered(request, first, end);
    }
    pager_unlock(object->pager);
}

static void retire_touching(struct object *object, uint64_t first, uint64_t end, bool only_reads)
{
    struct request *request;
    pager_lock(object->pager);
    LIST_FOREACH (request, &object->delivery.requests, by_object) {
        if (request->first < end && request->end > first &&
            (!only_reads || request->command == PAGER_READ))
            retire(request);
    }
    pager_unlock(object->pager);
}

void requests_retire(struct object *object, uint64_t first, uint64_t end)
{
    retire_touching(object, first, end, false);
}

void requests_retire_reads(struct object *object, uint64_t first, uint64_t end)
{
    retire_touching(object, first, end, true);
}

void requests_retire_pooled(struct pager *pager)
{
    struct request *request;
    LIST_FOREACH (request, &pager->requests, by_pager) {
        if (request->pooled)
            retire(request);
    }
}

bool requests_want_earmark(struct object *object, uint64_t index, bool absent)
{
    struct request *request;
    LIST_FOREACH (request, &object->delivery.requests, by_object) {
        if (request->command != PAGER_DIRTY || index < request->first || index >= request->end)
            continue;
        const struct access *access = CONTAINER_OF(request, struct access, request);
        if (access->wants_earmarks ||
            (absent && (overwrites_whole(access, index) || index >= stream_end(object))))
            return true;
    }
    return false;
}

static bool is_valid_failure(int error)
{
    return error == -EIO || error == -EBADMSG || error == -EBADFD || error == -ENOSPC ||
           error == -ENOBUFS;
}

int vmo_op_fail(struct vmo *vmo, uint64_t offset, uint64_t length, int error)
{
    struct object *object = vmo->object;
    object_lock(object);
    int status = is_valid_failure(error) ? check_reply(vmo, offset, length) : -EINVAL;
    trace_reply(object, "OP_FAIL", offset, length, status ? status : error);
    if (!status)
        requests_fail(object, pages_down(offset), pages_down(offset + length), error);
    object_unlock(object);
    return status;
}
