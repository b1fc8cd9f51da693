#include "pager/core/charge.h"

#include "pager/base/object.h"
#include "pager/base/port.h"
#include "pager/core/page.h"

void charge_release(struct pager *pager, enum charge charge, uint64_t count)
{
    if (charge == CHARGE_NONE || count == 0)
        return;
    pager_lock(pager);
    if (charge == CHARGE_POOL)
        pager->pool_used -= count;
    else
        pager->granted -= count;
    pager_unlock(pager);
    if (charge == CHARGE_GRANT && pager->config.release)
        pager->config.release(pager->config.context, count);
}

/* ---- The pool ---- */

void pager_set_dirty_limit(struct pager *pager, uint64_t pages)
{
    pager_lock(pager);
    /* A raise wakes them even if others have taken the room: it may be their only answer. */
    if (pages > pager->pool_used || pages > pager->pool_limit)
        requests_retire_pooled(pager);
    pager->pool_limit = pages;
    pager->pool_exhausted = false;
    pager_unlock(pager);
}

uint64_t pager_trim_dirty_limit(struct pager *pager)
{
    pager_lock(pager);
    uint64_t limit = pager->pool_limit = pager->pool_used;
    pager_unlock(pager);
    return limit;
}

static bool pool_is_on(struct pager *pager)
{
    pager_lock(pager);
    bool on = pager->pool_limit > 0;
    pager_unlock(pager);
    return on;
}

/* Returns how many charges it took. */
static uint64_t pool_take(struct pager *pager, uint64_t count)
{
    pager_lock(pager);
    pager->pool_exhausted |= pager->pool_used >= pager->pool_limit;
    count = pager->pool_exhausted ? 0 : min_u64(count, pager->pool_limit - pager->pool_used);
    pager->pool_used += count;
    pager_unlock(pager);
    return count;
}

int vmo_set_dirty_mode(struct vmo *vmo, uint64_t offset, uint64_t length, enum vmo_dirty_mode mode)
{
    struct object *object = vmo->object;
    uint64_t first = pages_down(offset);
    uint64_t end = pages_down(offset + length);
    object_lock(object);
    int error =
        mode == VMO_POOLED || mode == VMO_UNPOOLED ? check_reply(vmo, offset, length) : -EINVAL;
    if (!error && !(object->options & VMO_TRAP_DIRTY))
        error = -EOPNOTSUPP;
    if (!error)
        error = intervals_set(&object->charges.modes, first, end, mode);
    trace_reply(object, "SET_DIRTY_MODE", offset, length, error);
    if (!error)
        requests_answer(object, PAGER_DIRTY_MODE, first, end);
    else if (error == -ENOMEM)
        requests_fail(object, first, end, error);
    object_unlock(object);
    return error;
}

/* ---- Taking charges ---- */

int64_t charge_obtain(struct access *access, uint64_t first, uint64_t end, uint64_t ask_end,
                      enum charge *charge)
{
    struct object *object = access->object;
    uint64_t mode_end;
    unsigned mode = intervals_get(&object->charges.modes, first, &mode_end);
    uint64_t count = min_u64(end, mode_end) - first;
    *charge = mode == VMO_POOLED ? CHARGE_POOL : CHARGE_NONE;

    if (mode == VMO_POOLED) {
        count = pool_take(object->pager, count);
        if (count == 0)
            return request_ask(access, PAGER_DIRTY, first, min_u64(ask_end, mode_end));
        trace_reply(object, "POOL_DIRTY", to_bytes(first), to_bytes(count), 0);
    } else if (!pool_is_on(object->pager)) {
        return request_ask(access, PAGER_DIRTY, first, ask_end);
    } else if (mode != VMO_UNPOOLED) {
        return request_ask(access, PAGER_DIRTY_MODE, first, min_u64(ask_end, mode_end));
    }
    return (int64_t)count;
}

static int64_t use_reservation(struct object *object, uint64_t first, uint64_t end,
                               struct reservation reservation, struct payment *payment)
{
    if (reservation.purpose == PURPOSE_KEEP)
        return (int64_t)(end - first);
    int error = reservation_set(object, first, end, PURPOSE_NONE, CHARGE_NONE);
    if (error)
        return error;
    *payment = (struct payment){reservation.charge, reservation.purpose != PURPOSE_EARMARK};
    return (int64_t)(end - first);
}

int64_t charge_take(struct access *access, uint64_t first, uint64_t end, uint64_t ask_end,
                    struct payment *payment)
{
    struct object *object = access->object;
    *payment = (struct payment){CHARGE_NONE, false};
    if (!(object->options & VMO_TRAP_DIRTY))
        return (int64_t)(end - first);
    struct reservation reservation = reservation_at(object, first);
    end = min_u64(end, reservation.end);
    if (reservation.purpose != PURPOSE_NONE)
        return use_reservation(object, first, end, reservation, payment);
    return charge_obtain(access, first, end, min_u64(ask_end, reservation.end), &payment->charge);
}

enum charge charge_afterwards(struct object *object, uint64_t index)
{
    struct payment payment = {CHARGE_NONE, false};
    struct reservation reservation = reservation_at(object, index);
    uint64_t mode_end;
    if (reservation.purpose != PURPOSE_NONE)
        (void)use_reservation(object, index, index + 1, reservation, &payment);
    else if (intervals_get(&object->charges.modes, index, &mode_end) == VMO_POOLED &&
             pool_take(object->pager, 1))
        payment.charge = CHARGE_POOL;
    return payment.charge;
}

/* ---- OP_DIRTY ---- */

enum grant {
    GRANT_NOTHING, /* it has a charge */
    GRANT_EARMARK,
    GRANT_PAGE,
    GRANT_IMPOSSIBLE,
};

static enum grant grant_for(struct object *object, uint64_t index)
{
    struct slot slot = slot_at(object, index);
    bool absent = slot.kind == SLOT_ABSENT || slot.kind == SLOT_PAST_END;
    if (requests_want_earmark(object, index, absent))
        return reservation_at(object, index).purpose ? GRANT_NOTHING : GRANT_EARMARK;
    if (absent)
        return GRANT_IMPOSSIBLE;
    return slot.page && slot.page->state == PAGE_DIRTY ? GRANT_NOTHING : GRANT_PAGE;
}

static bool can_grant(struct object *object, uint64_t first, uint64_t end)
{
    for (uint64_t index = first; index < end;) {
        struct slot slot = slot_at(object, index);
        bool absent = slot.kind == SLOT_ABSENT || slot.kind == SLOT_PAST_END;
        if (absent && !requests_want_earmark(object, index, true))
            return false;
        index = absent ? index + 1 : slot.end;
    }
    return true;
}

/* A step. */
static int64_t grant_run(struct access *access, uint64_t first, uint64_t end, uint64_t *charged)
{
    struct object *object = access->object;
    enum grant grant = grant_for(object, first);
    int64_t count = 1;
    while (count < PAGER_BATCH_PAGES && first + (uint64_t)count < end &&
           grant_for(object, first + (uint64_t)count) == grant)
        count++;
    if (grant == GRANT_IMPOSSIBLE)
        return -ENOENT;
    if (grant == GRANT_PAGE)
        count = access_credit_slots(access, first, first + (uint64_t)count);
    if (grant == GRANT_NOTHING || count <= 0)
        return count;

    end = first + (uint64_t)count;
    int error = grant == GRANT_PAGE
                    ? access_dirty_slots(access, first, end, CHARGE_GRANT)
                    : reservation_set(object, first, end, PURPOSE_EARMARK, CHARGE_GRANT);
    if (error)
        return error;
    pager_lock(object->pager);
    object->pager->granted += end - first;
    pager_unlock(object->pager);
    *charged += end - first;
    return count;
}

static int grant_range(struct access *access, struct vmo *vmo, uint64_t offset, uint64_t length,
                       uint64_t *charged)
{
    struct object *object = access->object;
    uint64_t index = pages_down(offset);
    uint64_t end = pages_down(offset + length);
    int64_t step = can_grant(object, index, end) ? 0 : -ENOENT;
    while (step >= 0 && index < end) {
        step = check_reply(vmo, offset, length);
        if (step == 0)
            step = grant_run(access, index, end, charged);
        index += step > 0 ? (uint64_t)step : 0;
    }
    requests_answer(object, PAGER_DIRTY, pages_down(offset), index);
    /* After -ENOENT the writer starts over. After a failure of ours, it would only fail again. */
    if (step < 0 && step != -ENOENT && step != -ERANGE)
        requests_fail(object, index, end, (int)step);
    if (step < 0)
        requests_retire(object, index, end);
    return step < 0 ? (int)step : 0;
}

int vmo_op_dirty(struct vmo *vmo, uint64_t offset, uint64_t length, uint64_t *charged)
{
    struct access access;
    uint64_t count = 0;
    access_begin(&access, vmo->object);
    int error = check_reply(vmo, offset, length);
    if (!error && !(vmo->object->options & VMO_TRAP_DIRTY))
        error = -EOPNOTSUPP;
    if (!error)
        error = grant_range(&access, vmo, offset, length, &count);
    trace_reply(vmo->object, "OP_DIRTY", offset, length, error);
    access_end(&access);
    if (charged)
        *charged = count;
    return error;
}
