#include "pager/core/access.h"

#include "pager/base/arena.h"
#include "pager/base/cache.h"
#include "pager/core/charge.h"
#include "pager/core/memfd.h"
#include "pager/core/page.h"
#include "pager/core/reclaim.h"
#include "pager/core/stores.h"

#include <string.h>

void access_begin(struct access *access, struct object *object)
{
    *access = (struct access){.object = object};
    object_lock(object);
    if (!object->detached)
        cache_tick(object->pager);
}

static void return_credit(struct access *access)
{
    if (access->credit)
        cache_return_credit(access->object->pager, access->credit);
    access->credit = 0;
}

void access_unlock(struct access *access)
{
    return_credit(access);
    object_unlock(access->object);
}

void access_end(struct access *access)
{
    request_leave(access);
    earmarks_drop(access->object, access->earmarks_first, access->earmarks_end);
    access_unlock(access);
}

void access_await_turn(struct access *access)
{
    return_credit(access);
    pthread_cond_wait(&access->object->turns.changed, &access->object->lock);
}

/* ---- Memory ---- */

int64_t access_credit(struct access *access, uint64_t count)
{
    struct pager *pager = access->object->pager;
    count = min_u64(count, pager->batch);
    if (!access->credit && cache_try_credit(pager, count))
        access->credit = count;
    if (access->credit)
        return (int64_t)min_u64(access->credit, count);

    object_unlock(access->object);
    int64_t credit = reclaim_credit(pager, count);
    object_lock(access->object);
    if (credit < 0)
        return credit;
    access->credit = (uint64_t)credit;
    return 0;
}

/* Walks a range until `limit` slots with no page are behind. Returns the count, and moves `end`. */
static uint64_t count_empty_slots(struct object *object, uint64_t first, uint64_t *end,
                                  uint64_t limit)
{
    uint64_t empty = 0;
    for (uint64_t index = first; index < *end;) {
        struct slot slot = slot_at(object, index);
        uint64_t run = min_u64(slot.end, *end) - index;
        if (!slot.page && run > limit - empty) {
            *end = index + (limit - empty);
            return limit;
        }
        empty += slot.page ? 0 : run;
        index += run;
    }
    return empty;
}

int64_t access_credit_slots(struct access *access, uint64_t first, uint64_t end)
{
    uint64_t empty = count_empty_slots(access->object, first, &end, NO_END);
    int64_t credit = empty ? access_credit(access, empty) : 1;
    if (credit <= 0)
        return credit;
    if ((uint64_t)credit < empty)
        count_empty_slots(access->object, first, &end, (uint64_t)credit);
    return (int64_t)(end - first);
}

/* Gives a new page the zeros that its slot read as, unless they are about to be overwritten. */
static int clear_page(struct access *access, struct page *page, uint64_t index, enum slot_kind kind)
{
    struct object *object = access->object;
    if (!page->in_memfd) {
        page->unfilled = overwrites_whole(access, index);
        if (!page->unfilled)
            memset(arena_buffer(&object->pager->arena, page), 0, PAGER_PAGE_SIZE);
        return 0;
    }
    page->unfilled =
        kind == SLOT_ABSENT || (kind == SLOT_PAST_END && overwrites_whole(access, index));
    page->unallocated = true;
    page->print = fingerprint_of_zeros();
    if (!object->shared.residue || page->unfilled || kind == SLOT_PAST_END)
        return 0;
    uint64_t offset = to_bytes(index);
    return memfd_write(object, NULL, offset,
                       min_u64(PAGER_PAGE_SIZE, object->stream_size - offset));
}

static int add_pages(struct access *access, uint64_t first, uint64_t end, enum slot_kind kind)
{
    struct object *object = access->object;
    struct page *pages[PAGER_BATCH_PAGES];
    size_t count = end - first;
    int error = 0;
    access->credit -= count;
    cache_borrow(object->pager, pages, count, is_shared(object));
    for (size_t i = 0; i < count; i++) {
        if (!error)
            error = clear_page(access, pages[i], first + i, kind);
        if (error)
            cache_return(object->pager, pages[i]);
        else
            page_insert(object, pages[i], first + i);
    }
    return error;
}

/* Spends credit on a Clean page for each slot of the range that has none. */
static int fill_empty_slots(struct access *access, uint64_t first, uint64_t end)
{
    int error = 0;
    for (uint64_t index = first; !error && index < end;) {
        struct slot slot = slot_at(access->object, index);
        if (!slot.page)
            error = add_pages(access, index, min_u64(slot.end, end), slot.kind);
        index = slot.end;
    }
    return error;
}

static void drop_unfilled_pages(struct object *object, uint64_t first, uint64_t end)
{
    for (uint64_t index = first; index < end; index++) {
        const struct page *page = slot_at(object, index).page;
        if (page && page->unfilled)
            pages_drop(object, index, index + 1);
    }
}

/* ---- Reading ---- */

int64_t access_load(struct access *access, uint64_t first, uint64_t end)
{
    uint64_t index = first;
    for (size_t runs = 0; index < end && runs < PAGER_BATCH_PAGES; runs++) {
        struct slot slot = slot_at(access->object, index);
        if (slot.kind == SLOT_ABSENT && index == first)
            return request_ask(access, PAGER_READ, first, min_u64(slot.end, end));
        if (slot.kind == SLOT_ABSENT)
            break;
        index = min_u64(slot.end, end);
    }
    return (int64_t)(index - first);
}

int64_t access_make_resident(struct access *access, uint64_t first, uint64_t end)
{
    int64_t count = access_load(access, first, min_u64(end, first + PAGER_BATCH_PAGES));
    if (count > 0)
        count = access_credit_slots(access, first, first + (uint64_t)count);
    if (count <= 0)
        return count;
    access->whole_first = access->whole_end = 0;
    int error = fill_empty_slots(access, first, first + (uint64_t)count);
    if (error)
        return error;
    FOR_PAGES (page, access->object, first, first + (uint64_t)count)
        cache_touch(page);
    return count;
}

int64_t access_read(struct access *access, void *to, uint64_t offset, uint64_t length)
{
    struct object *object = access->object;
    uint64_t first = pages_down(offset);
    uint64_t end = min_u64(pages_up(offset + length), first + PAGER_BATCH_PAGES);
    struct slot slot = slot_at(object, first);
    if (slot.kind == SLOT_ABSENT)
        return request_ask(access, PAGER_READ, first, min_u64(slot.end, end));

    uint64_t run_end = slot.page ? first : min_u64(slot.end, end);
    for (struct page *page = slot.page; page && page->index == run_end;) {
        cache_touch(page);
        page = ++run_end < end ? page_after(page) : NULL;
    }
    length = min_u64(length, to_bytes(run_end) - offset);
    if (!slot.page)
        memset(to, 0, length);
    int error = slot.page ? pages_read(object, to, offset, length) : 0;
    return error ? error : (int64_t)length;
}

/* ---- Dirtying ---- */

static uint64_t count_dirty(struct page *page, uint64_t first, uint64_t end)
{
    uint64_t index = first;
    while (page && page->index == index && page->state == PAGE_DIRTY)
        page = ++index < end ? page_after(page) : NULL;
    return index - first;
}

/* Where the run of slots that one DIRTY request would cover ends. */
static uint64_t dirtiable_end(struct access *access, uint64_t first, uint64_t end)
{
    uint64_t index = first;
    while (index < end) {
        struct slot slot = slot_at(access->object, index);
        if (slot.page && slot.page->state != PAGE_CLEAN &&
            (slot.page->state == PAGE_DIRTY || access->ahead))
            break;
        if (slot.kind == SLOT_ABSENT && !overwrites_whole(access, index))
            break;
        index = slot.kind == SLOT_ABSENT ? min_u64(slot.end, access->whole_end) : slot.end;
    }
    return min_u64(index, end);
}

/* Returns 1 if the writer may go on at once. */
static int pace(struct access *access, uint64_t count)
{
    struct object *object = access->object;
    if (access->paced || !reclaim_pace_due(object->pager, count)) {
        access->paced = true;
        return 1;
    }
    access_unlock(access);
    int error = reclaim_pace(object->pager);
    object_lock(object);
    access->paced = true;
    return error;
}

int access_dirty_slots(struct access *access, uint64_t first, uint64_t end, enum charge charge)
{
    struct object *object = access->object;
    int error = fill_empty_slots(access, first, end);
    if (!error && access->ahead)
        error = stores_note_before_guess(object, first, end);
    if (!error)
        error = pages_dirty(object, first, end, charge);
    if (error)
        drop_unfilled_pages(object, first, end);
    return error;
}

/* Dirties some of a run that dirtiable_end found. */
static int64_t dirty_run(struct access *access, uint64_t first, uint64_t end)
{
    struct object *object = access->object;
    int64_t count = pace(access, end - first);
    if (count > 0)
        count = access_credit_slots(access, first, end);
    struct payment payment;
    if (count > 0)
        count = charge_take(access, first, first + (uint64_t)count, end, &payment);
    if (count <= 0)
        return count;

    end = first + (uint64_t)count;
    int error = access_dirty_slots(access, first, end, payment.charge);
    if (error) {
        charge_release(object->pager, payment.charge, end - first);
        return error;
    }
    if (access->ahead) {
        FOR_PAGES (page, object, first, end) {
            page->ahead = true;
            page->was_reserved = payment.reserved;
        }
    }
    access->paced = false;
    return count;
}

int64_t access_make_dirty(struct access *access, uint64_t first, uint64_t end)
{
    struct object *object = access->object;
    end = min_u64(end, first + PAGER_BATCH_PAGES);
    struct slot slot = slot_at(object, first);
    if (slot.page && slot.page->state == PAGE_DIRTY)
        return (int64_t)count_dirty(slot.page, first, end);
    if (slot.kind == SLOT_ABSENT && !overwrites_whole(access, first)) {
        bool whole_follows = access->whole_first > first && access->whole_first < access->whole_end;
        end = min_u64(slot.end, whole_follows ? access->whole_first : end);
        return request_ask(access, PAGER_READ, first, end);
    }
    if (object->detached && (slot.kind == SLOT_ABSENT || object->options & VMO_TRAP_DIRTY))
        return -EBADFD;
    end = dirtiable_end(access, first, object->detached ? first + 1 : end);
    return end > first ? dirty_run(access, first, end) : -EAGAIN;
}

/* ---- Writing ---- */

int64_t access_prepare_store(struct access *access, uint64_t offset, uint64_t length)
{
    access->whole_first = pages_up(offset);
    access->whole_end = pages_down(offset + length);
    uint64_t first = pages_down(offset);
    int64_t count = access_make_dirty(access, first, pages_up(offset + length));
    if (count <= 0)
        return count;
    return (int64_t)min_u64(length, to_bytes(first + (uint64_t)count) - offset);
}

int access_store(struct access *access, const void *from, uint64_t offset, uint64_t length)
{
    struct object *object = access->object;
    int error = pages_write(object, from, offset, length);
    if (error) {
        drop_unfilled_pages(object, pages_down(offset), pages_up(offset + length));
        return error;
    }
    FOR_PAGES (page, object, pages_down(offset), pages_up(offset + length))
        page->unfilled = page->unallocated = page->ahead = page->dont_need = false;
    object->modified = true;
    return 0;
}

int64_t access_write(struct access *access, const void *from, uint64_t offset, uint64_t length)
{
    int64_t ready = access_prepare_store(access, offset, length);
    int error = ready > 0 ? access_store(access, from, offset, (uint64_t)ready) : 0;
    return error ? error : ready;
}
