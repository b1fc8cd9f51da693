/* Answering READ. */
#include "pager/base/arena.h"
#include "pager/base/cache.h"
#include "pager/base/object.h"
#include "pager/base/port.h"
#include "pager/core/access.h"
#include "pager/core/memfd.h"
#include "pager/core/page.h"
#include "pager/core/stores.h"

#include <stdlib.h>
#include <string.h>

struct fill {
    struct vmo_fill lent;
    LIST_ENTRY(fill) link;
    uint64_t first;
    uint64_t end;
    uint64_t asked_end;
    struct page *pages[PAGER_BATCH_PAGES];
    bool spoiled[PAGER_BATCH_PAGES];
};

void fills_spoil(struct object *object, uint64_t first, uint64_t end)
{
    struct fill *fill;
    LIST_FOREACH (fill, &object->fills, link) {
        for (uint64_t i = max_u64(first, fill->first); i < min_u64(end, fill->end); i++)
            fill->spoiled[i - fill->first] = true;
    }
}

bool fills_cover(struct object *object, uint64_t index)
{
    const struct fill *fill;
    LIST_FOREACH (fill, &object->fills, link) {
        if (index >= fill->first && index < fill->end && fill->pages[index - fill->first] &&
            !fill->spoiled[index - fill->first])
            return true;
    }
    return false;
}

/* ---- Lending ---- */

static uint64_t count_absent(struct object *object, uint64_t first, uint64_t end)
{
    uint64_t count = 0;
    while (first < end) {
        struct slot slot = slot_at(object, first);
        count += slot.kind == SLOT_ABSENT ? min_u64(slot.end, end) - first : 0;
        first = slot.end;
    }
    return count;
}

/* Lends a buffer for each absent slot, and ends the fill where the credit does. */
static void lend_buffers(struct access *access, struct fill *fill)
{
    struct object *object = access->object;
    for (uint64_t index = fill->first; index < fill->end;) {
        struct slot slot = slot_at(object, index);
        uint64_t count = min_u64(slot.end, fill->end) - index;
        if (slot.kind == SLOT_ABSENT) {
            if (count > access->credit) {
                count = access->credit;
                fill->end = index + count;
            }
            access->credit -= count;
            cache_borrow(object->pager, &fill->pages[index - fill->first], count, false);
        }
        index += count;
    }
    fill->lent.offset = to_bytes(fill->first);
    fill->lent.count = fill->end - fill->first;
    for (size_t i = 0; i < fill->lent.count; i++) {
        if (fill->pages[i])
            fill->lent.pages[i] = arena_buffer(&object->pager->arena, fill->pages[i]);
    }
    LIST_INSERT_HEAD(&object->fills, fill, link);
}

static int start_fill(struct access *access, struct vmo *vmo, uint64_t offset, uint64_t length,
                      struct fill **result)
{
    uint64_t first = pages_down(offset);
    uint64_t end = first + min_u64(pages_down(length), PAGER_BATCH_PAGES);
    for (int64_t credit = 0; credit == 0;) {
        int error = check_reply(vmo, offset, length);
        if (error)
            return error;
        uint64_t absent = count_absent(access->object, first, end);
        credit = absent ? access_credit(access, absent) : 1;
        if (credit < 0)
            return (int)credit;
    }
    struct fill *fill = calloc(1, sizeof(*fill));
    if (!fill)
        return -ENOMEM;
    fill->first = first;
    fill->end = end;
    fill->asked_end = pages_down(offset + length);
    lend_buffers(access, fill);
    *result = fill;
    return 0;
}

/* If there is no memory, the readers fail: the user pager has no code to tell them so. */
static int begin_fill(struct vmo *vmo, uint64_t offset, uint64_t length, struct fill **fill)
{
    struct access access;
    access_begin(&access, vmo->object);
    int error = length ? start_fill(&access, vmo, offset, length, fill) : -EINVAL;
    if (error && error != -EINVAL && error != -ERANGE)
        requests_fail(vmo->object, pages_down(offset), pages_down(offset + length), error);
    if (error)
        trace_reply(vmo->object, "SUPPLY", offset, length, error);
    access_end(&access);
    return error;
}

int vmo_fill_begin(struct vmo *vmo, uint64_t offset, uint64_t length, struct vmo_fill **result)
{
    struct fill *fill = NULL;
    int error = begin_fill(vmo, offset, length, &fill);
    if (!error)
        *result = &fill->lent;
    return error;
}

/* ---- Installing ---- */

enum outcome {
    OUTCOME_NOTHING,
    OUTCOME_MARKER,
    OUTCOME_PAGE,
};

static enum outcome outcome_of(const struct object *object, const struct fill *fill, size_t i)
{
    if (!fill->pages[i] || fill->spoiled[i] || fill->lent.skip[i] || object->detached)
        return OUTCOME_NOTHING;
    return fill->lent.zero[i] ? OUTCOME_MARKER : OUTCOME_PAGE;
}

static int install_pages(struct object *object, struct page **pages, uint64_t first, uint64_t end)
{
    const struct arena *arena = &object->pager->arena;
    if (to_bytes(end) > object->stream_size) {
        size_t kept = object->stream_size % PAGER_PAGE_SIZE;
        memset(arena_buffer(arena, pages[end - first - 1]) + kept, 0, PAGER_PAGE_SIZE - kept);
    }
    int error = is_shared(object) ? memfd_write_buffers(object, pages, first, end) : 0;
    if (error)
        return error;
    for (size_t i = 0; i < end - first; i++) {
        struct page *page = pages[i];
        struct fingerprint print = {0};
        if (object->untrapped.count)
            print = fingerprint_of(arena_buffer(arena, page));
        if (is_shared(object))
            page = cache_shed_buffer(object->pager, page);
        page->print = print;
        page_insert(object, page, first + i);
        pages[i] = NULL;
    }
    return 0;
}

static int install(struct object *object, struct fill *fill)
{
    int status = 0;
    markers_limit(object);
    for (size_t start = 0, i = 0; start < fill->end - fill->first; start = i) {
        enum outcome outcome = outcome_of(object, fill, start);
        while (i < fill->end - fill->first && outcome_of(object, fill, i) == outcome)
            i++;
        uint64_t first = fill->first + start;
        uint64_t end = fill->first + i;
        int error = 0;
        if (outcome == OUTCOME_MARKER)
            error = markers_add(object, first, end);
        else if (outcome == OUTCOME_PAGE)
            error = install_pages(object, &fill->pages[start], first, end);
        if (error) {
            requests_fail(object, first, end, error);
            status = error;
        }
    }
    return status;
}

/*
 * A supply may be one of several; a fill is taken as the whole answer to the requests it touches.
 */
static int end_fill(struct object *object, struct fill *fill, bool whole_answer)
{
    object_lock(object);
    LIST_REMOVE(fill, link);
    int error = install(object, fill);
    /* Backwards, so that the next fill gets the buffers in the same order. */
    for (size_t i = fill->end - fill->first; i-- > 0;) {
        if (fill->pages[i])
            cache_return(object->pager, fill->pages[i]);
    }
    trace_reply(object, "SUPPLY", to_bytes(fill->first), to_bytes(fill->end - fill->first), error);
    if (whole_answer)
        requests_retire_reads(object, fill->first, fill->asked_end);
    else
        requests_answer(object, PAGER_READ, fill->first, fill->end);
    object_unlock(object);
    free(fill);
    return error;
}

void vmo_fill_end(struct vmo *vmo, struct vmo_fill *fill)
{
    (void)end_fill(vmo->object, CONTAINER_OF(fill, struct fill, lent), true);
}

static int supply_markers(struct vmo *vmo, uint64_t offset, uint64_t length)
{
    struct object *object = vmo->object;
    uint64_t end = pages_down(offset + length);
    object_lock(object);
    int error = check_reply(vmo, offset, length);
    markers_limit(object);
    for (uint64_t index = pages_down(offset); !error && index < end;) {
        struct slot slot = slot_at(object, index);
        if (slot.kind == SLOT_ABSENT)
            error = markers_add(object, index, min_u64(slot.end, end));
        index = slot.end;
    }
    trace_reply(object, "SUPPLY", offset, length, error);
    if (!error)
        requests_answer(object, PAGER_READ, pages_down(offset), end);
    else if (error == -ENOMEM)
        requests_fail(object, pages_down(offset), end, error);
    object_unlock(object);
    return error;
}

int vmo_supply(struct vmo *vmo, uint64_t offset, uint64_t length, const void *data)
{
    if (!data || !length)
        return supply_markers(vmo, offset, length);
    for (uint64_t done = 0; done < length;) {
        struct fill *fill = NULL;
        int error = begin_fill(vmo, offset + done, length - done, &fill);
        if (error)
            return error;
        for (size_t i = 0; i < fill->lent.count; i++, done += PAGER_PAGE_SIZE) {
            if (fill->lent.pages[i])
                memcpy(fill->lent.pages[i], (const char *)data + done, PAGER_PAGE_SIZE);
        }
        error = end_fill(vmo->object, fill, false);
        if (error) {
            object_lock(vmo->object);
            requests_fail(vmo->object, pages_down(offset), pages_down(offset + length), error);
            object_unlock(vmo->object);
            return error;
        }
    }
    return 0;
}
