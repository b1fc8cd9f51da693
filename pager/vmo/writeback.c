/* Finding dirty ranges and cleaning them, with or without writing them back. */
#include "pager/base/cache.h"
#include "pager/base/object.h"
#include "pager/base/port.h"
#include "pager/core/access.h"
#include "pager/core/charge.h"
#include "pager/core/page.h"
#include "pager/core/stores.h"

#include <string.h>

/* ---- Query ---- */

/* Finds the first run of dirty zeros in [*first, end), and returns its end, or 0. */
static uint64_t next_zero_run(struct object *object, uint64_t *first, uint64_t end)
{
    uint64_t run_end;
    if (!intervals_get(&object->slots.zeros, *first, &run_end))
        *first = run_end;
    if (*first >= end)
        return 0;
    uint64_t index = *first;
    while (index < end && intervals_get(&object->slots.zeros, index, &run_end))
        index = run_end;
    return min_u64(index, end);
}

/* Finds the first dirty range in [index, end). Its length is 0 if there is none. */
static struct vmo_range next_range(struct object *object, uint64_t index, uint64_t end)
{
    struct page *page = dirty_page_from(object, index);
    uint64_t first = page ? min_u64(page->index, end) : end;
    uint64_t zeros_end = next_zero_run(object, &index, first);
    if (zeros_end)
        return (struct vmo_range){to_bytes(index), to_bytes(zeros_end - index), true};
    for (index = first; index < end && page && page->index == index; index++)
        page = dirty_page_after(page);
    return (struct vmo_range){to_bytes(first), to_bytes(index - first), false};
}

int vmo_query_dirty(struct vmo *vmo, uint64_t offset, uint64_t length, struct vmo_range *ranges,
                    size_t capacity, size_t *actual, size_t *avail)
{
    size_t found = 0;
    object_lock(vmo->object);
    int error = check_whole(vmo, offset, length);
    uint64_t end = error || !length ? 0 : pages_up(offset + length);
    for (uint64_t index = pages_down(offset); index < end && (avail || found < capacity); found++) {
        struct vmo_range range = next_range(vmo->object, index, end);
        if (range.length == 0)
            break;
        if (found < capacity)
            ranges[found] = range;
        index = pages_down(range.offset + range.length);
    }
    object_unlock(vmo->object);
    if (actual)
        *actual = min_u64(found, capacity);
    if (avail)
        *avail = found;
    return error;
}

/* ---- BEGIN, copy, END ---- */

static int change_zeros(struct object *object, uint64_t first, uint64_t end, unsigned from,
                        unsigned to)
{
    int error = 0;
    for (uint64_t run_end; !error && first < end; first = run_end) {
        if (intervals_get(&object->slots.zeros, first, &run_end) == from)
            error = intervals_set(&object->slots.zeros, first, min_u64(run_end, end), to);
    }
    return error;
}

static void begin_page(struct page *page)
{
    page->copied = false;
    if (page->state != PAGE_DIRTY || page->write_pins)
        return;
    /* The version of a flush that never ended is superseded, and will not be written. */
    if (page->charge != CHARGE_NONE) {
        charge_release(page->object->pager, page->flush_charge, 1);
        page->flush_charge = page->charge;
        page->charge = CHARGE_NONE;
    }
    page->object->modified |= page->ahead;
    page_set_state(page, PAGE_AWAITING_CLEAN);
}

int vmo_writeback_begin(struct vmo *vmo, uint64_t offset, uint64_t length, bool is_zero)
{
    struct object *object = vmo->object;
    uint64_t first = pages_down(offset);
    uint64_t end = pages_down(offset + length);
    object_lock(object);
    int error = check_pages(vmo, offset, length);
    if (!error)
        error = change_zeros(object, first, end, ZERO_DIRTY, ZERO_AWAITING_CLEAN);
    if (!error && !is_zero) {
        stores_protect(object, first, end);
        FOR_DIRTY_PAGES (page, object, first, end)
            begin_page(page);
    }
    trace_reply(object, "WRITEBACK_BEGIN", offset, length, error);
    object_unlock(object);
    return error;
}

/* Copies from the run of slots at `offset`, and returns how many bytes, or an error. */
static int64_t copy_run(struct object *object, char *to, uint64_t offset, uint64_t length)
{
    uint64_t first = pages_down(offset);
    uint64_t end = min_u64(pages_up(offset + length), first + PAGER_BATCH_PAGES);
    struct slot slot = slot_at(object, first);
    if (slot.kind == SLOT_ABSENT || slot.kind == SLOT_PAST_END)
        return -ENOENT;
    while (slot.page && slot.end < end && slot_at(object, slot.end).page)
        slot.end++;
    length = min_u64(length, to_bytes(min_u64(slot.end, end)) - offset);

    int error = 0;
    if (!slot.page)
        memset(to, 0, length);
    else if (is_shared(object))
        error = stores_copy(object, to, offset, length);
    else
        error = pages_read(object, to, offset, length);
    return error ? error : (int64_t)length;
}

int vmo_writeback_copy(struct vmo *vmo, void *buffer, uint64_t offset, size_t length)
{
    struct object *object = vmo->object;
    object_lock(object);
    int64_t step = check_whole(vmo, offset, length);
    if (step == 0)
        step = object->shared.error;
    for (size_t done = 0; step >= 0 && done < length; done += (size_t)step)
        step = copy_run(object, (char *)buffer + done, offset + done, length - done);
    object_unlock(object);
    return step < 0 ? (int)step : 0;
}

static void end_pages(struct object *object, uint64_t first, uint64_t end)
{
    uint64_t charges[CHARGE_GRANT + 1] = {0};
    FOR_DIRTY_PAGES (page, object, first, end) {
        charges[page->flush_charge]++;
        page->flush_charge = CHARGE_NONE;
        if (page->state != PAGE_AWAITING_CLEAN)
            continue;
        if (!page->copied)
            stores_accept(page);
        page_set_state(page, PAGE_CLEAN);
    }
    charge_release(object->pager, CHARGE_POOL, charges[CHARGE_POOL]);
    charge_release(object->pager, CHARGE_GRANT, charges[CHARGE_GRANT]);
}

int vmo_writeback_end(struct vmo *vmo, uint64_t offset, uint64_t length)
{
    struct object *object = vmo->object;
    uint64_t first = pages_down(offset);
    uint64_t end = pages_down(offset + length);
    struct access access;
    access_begin(&access, object);
    int error = check_pages(vmo, offset, length);
    if (!error) {
        end_pages(object, first, end);
        error = change_zeros(object, first, end, ZERO_AWAITING_CLEAN, 0);
    }
    trace_reply(object, "WRITEBACK_END", offset, length, error);
    access_end(&access);
    return error;
}

/* ---- Cleaning without writing ---- */

int vmo_discard(struct vmo *vmo, uint64_t offset, uint64_t length)
{
    struct object *object = vmo->object;
    uint64_t first = pages_down(offset);
    uint64_t end = pages_down(offset + length);
    object_lock(object);
    int error = check_pages(vmo, offset, length);
    if (!error && pages_pinned(object, first, end))
        error = -EBADFD;
    if (!error)
        error = slots_drop(object, first, end);
    trace_reply(object, "DISCARD", offset, length, error);
    object_unlock(object);
    return error;
}

static int forget_zeros(struct object *object, uint64_t first, uint64_t end)
{
    int error = 0;
    markers_limit(object);
    for (uint64_t run_end; !error && (run_end = next_zero_run(object, &first, end));
         first = run_end) {
        error = markers_add(object, first, run_end);
        if (!error)
            error = intervals_set(&object->slots.zeros, first, run_end, 0);
        /* A marker under a dirty zero would make the next zeroing of it look clean. */
        if (error)
            intervals_clear(&object->slots.markers);
    }
    return error;
}

static void forget_pages(struct object *object, uint64_t first, uint64_t end)
{
    stores_protect(object, first, end);
    FOR_DIRTY_PAGES (page, object, first, end) {
        if (!page->write_pins)
            page_set_state(page, PAGE_CLEAN);
    }
    if (!is_shared(object))
        return;
    FOR_PAGES (page, object, first, end)
        stores_accept(page);
}

int vmo_forget_writes(struct vmo *vmo, uint64_t offset, uint64_t length)
{
    struct object *object = vmo->object;
    object_lock(object);
    int error = check_pages(vmo, offset, length);
    if (!error)
        error = forget_zeros(object, pages_down(offset), pages_down(offset + length));
    if (!error)
        forget_pages(object, pages_down(offset), pages_down(offset + length));
    trace_reply(object, "FORGET_WRITES", offset, length, error);
    object_unlock(object);
    return error;
}
