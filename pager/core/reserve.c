#include "pager/base/object.h"
#include "pager/core/charge.h"
#include "pager/core/page.h"
#include "pager/mapping.h"

#define CHARGE_BITS 2

struct reservation reservation_at(struct object *object, uint64_t index)
{
    uint64_t end;
    unsigned value = intervals_get(&object->charges.reservations, index, &end);
    return (struct reservation){value >> CHARGE_BITS, value % (1U << CHARGE_BITS), end};
}

int reservation_set(struct object *object, uint64_t first, uint64_t end, enum purpose purpose,
                    enum charge charge)
{
    return intervals_set(&object->charges.reservations, first, end,
                         purpose << CHARGE_BITS | charge);
}

bool reservations_kept(struct object *object, uint64_t first, uint64_t end)
{
    while (first < end && object->options & VMO_TRAP_DIRTY) {
        struct reservation reservation = reservation_at(object, first);
        if (reservation.purpose != PURPOSE_KEEP)
            return false;
        first = reservation.end;
    }
    return true;
}

/* ---- Releasing. None of it can fail, as it always reaches the end of a run. ---- */

static void release_run(struct object *object, uint64_t first, struct reservation run,
                        uint64_t handed_on)
{
    (void)reservation_set(object, first, run.end, PURPOSE_NONE, CHARGE_NONE);
    charge_release(object->pager, run.charge, run.end - first - handed_on);
}

static void release_touching(struct object *object, uint64_t first, uint64_t end,
                             enum purpose purpose)
{
    while (first < end) {
        struct reservation run = reservation_at(object, first);
        if (run.purpose == purpose)
            release_run(object, intervals_start(&object->charges.reservations, first), run, 0);
        first = run.end;
    }
}

void earmarks_drop(struct object *object, uint64_t first, uint64_t end)
{
    release_touching(object, first, end, PURPOSE_EARMARK);
}

void reservations_truncate(struct object *object, uint64_t first)
{
    while (first < NO_END) {
        struct reservation run = reservation_at(object, first);
        if (run.purpose != PURPOSE_NONE)
            release_run(object, first, run, 0);
        first = run.end;
    }
}

/* Gives the run's charges to its dirty pages that have none, and returns how many. */
static uint64_t hand_on(struct object *object, uint64_t first, struct reservation run)
{
    uint64_t count = 0;
    FOR_DIRTY_PAGES (page, object, first, run.end) {
        uint8_t *charge = page->state == PAGE_DIRTY ? &page->charge : &page->flush_charge;
        if (*charge == CHARGE_NONE) {
            *charge = (uint8_t)run.charge;
            count++;
        }
    }
    return count;
}

void reservations_end(struct object *object)
{
    for (uint64_t first = 0; first < NO_END;) {
        struct reservation run = reservation_at(object, first);
        if (run.purpose == PURPOSE_ONCE || run.purpose == PURPOSE_KEEP)
            release_run(object, first, run, hand_on(object, first, run));
        first = run.end;
    }
}

/* ---- Reserving ---- */

/* A step: puts a charge that is not an earmark in each slot. */
static int64_t cover_run(struct access *access, uint64_t first, uint64_t end, bool keep)
{
    struct object *object = access->object;
    struct reservation run = reservation_at(object, first);
    int64_t count = (int64_t)(min_u64(end, run.end) - first);
    if (object->detached)
        return -EBADFD;
    if (run.purpose == PURPOSE_NONE)
        count = charge_obtain(access, first, first + (uint64_t)count, first + (uint64_t)count,
                              &run.charge);
    if (count <= 0)
        return count;

    enum purpose purpose = run.purpose == PURPOSE_ONCE && keep ? PURPOSE_KEEP : run.purpose;
    if (purpose < PURPOSE_PENDING)
        purpose = PURPOSE_PENDING;
    int error = reservation_set(object, first, first + (uint64_t)count, purpose, run.charge);
    if (error && run.purpose == PURPOSE_NONE)
        charge_release(object->pager, run.charge, (uint64_t)count);
    return error ? error : count;
}

/* A writer may use a charge while this waits, so it ends only on a pass that never waited. */
static int cover(struct access *access, uint64_t first, uint64_t end, bool keep)
{
    for (bool waited = true; waited;) {
        waited = false;
        for (uint64_t index = first; index < end;) {
            int64_t step = cover_run(access, index, end, keep);
            if (step < 0)
                return (int)step;
            waited |= step == 0;
            index += (uint64_t)step;
        }
    }
    return 0;
}

/* Reservations are made one at a time, so every pending run is wholly this one's. */
static void confirm(struct object *object, uint64_t first, uint64_t end, enum purpose purpose)
{
    while (first < end) {
        struct reservation run = reservation_at(object, first);
        if (run.purpose == PURPOSE_PENDING)
            (void)reservation_set(object, first, run.end, purpose, run.charge);
        first = run.end;
    }
}

int reservations_make(struct access *access, uint64_t first, uint64_t end, bool keep)
{
    struct object *object = access->object;
    if (!(object->options & VMO_TRAP_DIRTY))
        return 0;
    while (object->turns.reserving)
        access_await_turn(access);
    object->turns.reserving = access->wants_earmarks = true;
    int error = cover(access, first, end, keep);
    if (error)
        release_touching(object, first, end, PURPOSE_PENDING);
    else
        confirm(object, first, end, keep ? PURPOSE_KEEP : PURPOSE_ONCE);
    request_leave(access);
    object->turns.reserving = access->wants_earmarks = false;
    pthread_cond_broadcast(&object->turns.changed);
    return error;
}

int vmo_reserve(struct vmo *vmo, uint64_t offset, uint64_t length, bool keep)
{
    struct access access;
    access_begin(&access, vmo->object);
    int error = check_whole(vmo, offset, length);
    if (!error && length)
        error = reservations_make(&access, pages_down(offset), pages_up(offset + length), keep);
    access_end(&access);
    return error;
}
