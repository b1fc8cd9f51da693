#include "pager/core/page.h"

#include "pager/base/arena.h"
#include "pager/base/cache.h"
#include "pager/core/charge.h"
#include "pager/core/client_io.h"
#include "pager/core/client_pins.h"
#include "pager/core/memfd.h"
#include "pager/core/stores.h"
#include "util/invariant.h"

#include <assert.h>
#include <string.h>

#define SPARE_MARKER_RUNS 256

static int compare_pages(const struct page *a, const struct page *b)
{
    return (a->index > b->index) - (a->index < b->index);
}

RB_GENERATE(page_tree, page, by_index, compare_pages)
RB_GENERATE_INTERNAL(dirty_tree, page, by_dirty, compare_pages, __attribute__((unused)) static)

/* ---- Finding ---- */

struct page *page_after(struct page *page)
{
    return RB_NEXT(page_tree, &page->object->slots.tree, page);
}

struct page *page_from(struct object *object, uint64_t index)
{
    struct page *found = object->slots.finger;
    if (found && found->index + 1 == index) {
        found = page_after(found);
    } else if (!found || found->index != index) {
        found = NULL;
        for (struct page *page = RB_ROOT(&object->slots.tree);
             page && (!found || found->index > index);) {
            if (page->index >= index)
                found = page;
            page = page->index >= index ? RB_LEFT(page, by_index) : RB_RIGHT(page, by_index);
        }
    }
    if (found && found->index == index)
        object->slots.finger = found;
    return found;
}

struct page *dirty_page_from(struct object *object, uint64_t index)
{
    struct page key = {.index = index};
    return RB_NFIND(dirty_tree, &object->slots.dirty, &key);
}

struct page *dirty_page_after(struct page *page)
{
    return RB_NEXT(dirty_tree, &page->object->slots.dirty, page);
}

struct slot slot_at(struct object *object, uint64_t index)
{
    struct page *page = page_from(object, index);
    if (page && page->index == index)
        return (struct slot){SLOT_PAGE, page, index + 1};

    uint64_t end = page ? page->index : NO_END;
    uint64_t zeros_end;
    uint64_t markers_end;
    if (index >= stream_end(object))
        return (struct slot){SLOT_PAST_END, NULL, end};
    if (intervals_get(&object->slots.zeros, index, &zeros_end))
        return (struct slot){SLOT_ZERO, NULL, min_u64(end, zeros_end)};
    bool marker = intervals_get(&object->slots.markers, index, &markers_end);
    end = min_u64(min_u64(end, stream_end(object)), min_u64(zeros_end, markers_end));
    return (struct slot){marker ? SLOT_MARKER : SLOT_ABSENT, NULL, end};
}

struct slot slot_look_under(struct object *object, uint64_t index)
{
    struct slot slot = slot_at(object, index);
    uint64_t end;
    if (slot.page && intervals_get(&object->slots.zeros, index, &end))
        slot.kind = SLOT_ZERO;
    return slot;
}

bool pages_pinned(struct object *object, uint64_t first, uint64_t end)
{
    if (!object->slots.pins)
        return false;
    FOR_PAGES (page, object, first, end) {
        if (page->pins)
            return true;
    }
    return false;
}

/* ---- Markers ---- */

int markers_add(struct object *object, uint64_t first, uint64_t end)
{
    fills_spoil(object, first, end);
    return intervals_set(&object->slots.markers, first, end, 1);
}

void markers_limit(struct object *object)
{
    if (object->slots.markers.count > object->slots.resident_pages + SPARE_MARKER_RUNS)
        intervals_clear(&object->slots.markers);
}

static void markers_forget(struct object *object, uint64_t first, uint64_t end)
{
    if (intervals_set(&object->slots.markers, first, end, 0))
        intervals_clear(&object->slots.markers);
}

/* ---- Changing ---- */

/* Checks what a page's state promises (state.h), whenever it has been given one. */
static void check_invariants(const struct page *page)
{
    if (!CHECK_INVARIANTS)
        return;
    const struct object *object = page->object;

    /* I1: the object counts each of its pages once. */
    INVARIANT(object->slots.dirty_pages <= object->slots.resident_pages);
    INVARIANT(object->untrapped.pages <= object->slots.resident_pages);
    INVARIANT((object->slots.dirty_pages == 0) == RB_EMPTY(&object->slots.dirty));

    /* I2: these counts are how the callers of pages_drop and the scans know to look. */
    INVARIANT(page->pins <= object->slots.pins);
    INVARIANT(!page->untrapped || object->untrapped.pages > 0);

    /* I4: only a version that is still to be written has a charge. */
    INVARIANT(page->state == PAGE_DIRTY || page->charge == CHARGE_NONE);
    INVARIANT(page->state != PAGE_CLEAN || page->flush_charge == CHARGE_NONE);

    /* I6 */
    INVARIANT(!page->exposed || page->state == PAGE_DIRTY || page->untrapped);
}

void page_insert(struct object *object, struct page *page, uint64_t index)
{
    page->index = index;
    page->untrapped = object->untrapped.count > 0;
    object->untrapped.pages += page->untrapped;
    RB_INSERT(page_tree, &object->slots.tree, page);
    object->slots.finger = page;
    object->slots.resident_pages++;
    fills_spoil(object, index, index + 1);
    cache_admit(page, object, PAGE_CLEAN);
    check_invariants(page);
}

static void unlist_suspect(struct page *page)
{
    TAILQ_REMOVE(&page->object->doubts.suspects[page->checked], page, by_suspicion);
    page->object->doubts.fresh -= !page->checked;
}

/* Takes a page out of the list or tree that its state puts it in, and releases its charges. */
static void leave_state(struct page *page)
{
    struct object *object = page->object;
    if (page->state == PAGE_CLEAN) {
        if (page->watched)
            unlist_suspect(page);
        return;
    }
    RB_REMOVE(dirty_tree, &object->slots.dirty, page);
    object->slots.dirty_pages--;
    charge_release(object->pager, page->charge, 1);
    charge_release(object->pager, page->flush_charge, 1);
    page->charge = page->flush_charge = CHARGE_NONE;
}

static void enlist_suspect(struct page *page)
{
    if (!page->object->detached)
        cache_tick(page->object->pager); /* an idle pager's epoch lags */
    page->checked = false;
    page->suspected_epoch = current_epoch(page->object->pager);
    TAILQ_INSERT_TAIL(&page->object->doubts.suspects[false], page, by_suspicion);
    page->object->doubts.fresh++;
}

void page_suspect(struct page *page)
{
    if (page->state == PAGE_CLEAN) {
        leave_state(page);
        enlist_suspect(page);
    }
    page->watched = true;
}

void page_acquit(struct page *page, bool for_good)
{
    unlist_suspect(page);
    page->watched = page->checked = !for_good;
    if (!for_good)
        TAILQ_INSERT_TAIL(&page->object->doubts.suspects[true], page, by_suspicion);
}

void page_set_state(struct page *page, enum page_state state)
{
    struct object *object = page->object;
    bool was_clean = page->state == PAGE_CLEAN;
    if (was_clean != (state == PAGE_CLEAN))
        leave_state(page);
    if (was_clean && state != PAGE_CLEAN) {
        RB_INSERT(dirty_tree, &object->slots.dirty, page);
        object->slots.dirty_pages++;
    } else if (!was_clean && state == PAGE_CLEAN && page->watched) {
        enlist_suspect(page);
    }
    page->ahead = page->spared = false;
    cache_requeue(page, state);
    check_invariants(page);
}

int pages_dirty(struct object *object, uint64_t first, uint64_t end, enum charge charge)
{
    int error = intervals_set(&object->slots.zeros, first, end, 0);
    if (error)
        return error;
    markers_forget(object, first, end);
    FOR_PAGES (page, object, first, end) {
        assert(page->state != PAGE_DIRTY && page->charge == CHARGE_NONE); /* I4 */
        page->charge = (uint8_t)charge;
        page->dont_need = false;
        page_set_state(page, PAGE_DIRTY);
    }
    return 0;
}

/* ---- Dropping ---- */

static void page_free(struct page *page)
{
    struct object *object = page->object;
    leave_state(page);
    RB_REMOVE(page_tree, &object->slots.tree, page);
    if (object->slots.finger == page)
        object->slots.finger = NULL;
    object->slots.resident_pages--;
    object->untrapped.pages -= page->untrapped;
    object->slots.pins -= page->pins;
    cache_remove(page);
}

static bool may_evict(struct page *suspect, const struct io_horizon *horizon)
{
    return !client_pins_keep(suspect) && client_io_lets_go(suspect, horizon) &&
           stores_confirm_clean(suspect);
}

size_t pages_evict(struct object *object, struct page **pages, size_t count)
{
    size_t clean = 0;
    bool asked = false;
    struct io_horizon horizon = {0};
    for (size_t i = 0; i < count; i++) {
        assert(pages[i]->state == PAGE_CLEAN && !pages[i]->pins && !pages[i]->untrapped); /* I2 */
        if (pages[i]->watched && !asked) {
            horizon = client_io_horizon(object);
            client_pins_refresh(object);
            asked = true;
        }
        if (pages[i]->client_pinned || (pages[i]->watched && !may_evict(pages[i], &horizon)))
            continue;
        if (pages[i]->watched)
            client_pins_note_eviction(object);
        pages[clean++] = pages[i];
    }
    for (size_t start = 0, i = 0; i < clean; i++) {
        if (i + 1 < clean && pages[i + 1]->index == pages[i]->index + 1)
            continue;
        if (is_shared(object))
            memfd_punch(object, to_bytes(pages[start]->index), to_bytes(i + 1 - start));
        while (start <= i)
            page_free(pages[start++]);
    }
    return clean;
}

static void punch_pages(struct object *object, uint64_t first, uint64_t end)
{
    client_pins_note_punch(object, first, end);
    memfd_punch(object, to_bytes(first), to_bytes(end - first));
}

void pages_drop(struct object *object, uint64_t first, uint64_t end)
{
    fills_spoil(object, first, end);
    struct page *page = page_from(object, first);
    if (!page || page->index >= end)
        return;
    object->untrapped.ready = min_u64(object->untrapped.ready, first);
    /* An untrapped mapping would read a punched page as zeros. */
    if (object->untrapped.count)
        object->shared.residue = true;
    else if (is_shared(object) && first < stream_end(object))
        punch_pages(object, first, min_u64(end, stream_end(object)));
    while (page && page->index < end) {
        struct page *next = page_after(page);
        page_free(page);
        page = next;
    }
}

int slots_drop(struct object *object, uint64_t first, uint64_t end)
{
    int error = intervals_set(&object->slots.zeros, first, end, 0);
    if (error)
        return error;
    markers_forget(object, first, end);
    pages_drop(object, first, end);
    return 0;
}

/* ---- Bytes ---- */

/* The bytes at `offset`, and in `length` how many of them lie together in memory. */
static char *buffer_bytes(struct object *object, uint64_t offset, size_t *length)
{
    uint64_t first = pages_down(offset);
    uint64_t end = first + 1;
    const struct page *page = page_from(object, first);
    while (to_bytes(end) < offset + *length && page_from(object, end) == page + (end - first))
        end++;
    *length = min_u64(*length, to_bytes(end) - offset);
    return arena_buffer(&object->pager->arena, page) + offset % PAGER_PAGE_SIZE;
}

int pages_read(struct object *object, void *to, uint64_t offset, size_t length)
{
    if (is_shared(object))
        return memfd_read(object, to, offset, length);
    for (size_t done = 0, part; done < length; done += part) {
        part = length - done;
        const char *bytes = buffer_bytes(object, offset + done, &part);
        memcpy((char *)to + done, bytes, part);
    }
    return 0;
}

int pages_write(struct object *object, const void *from, uint64_t offset, size_t length)
{
    if (is_shared(object))
        return memfd_write(object, from, offset, length);
    for (size_t done = 0, part; done < length; done += part) {
        part = length - done;
        char *bytes = buffer_bytes(object, offset + done, &part);
        if (from)
            memcpy(bytes, (const char *)from + done, part);
        else
            memset(bytes, 0, part);
    }
    return 0;
}
