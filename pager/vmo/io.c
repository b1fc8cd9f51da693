/* Reading, writing, zeroing, committing, pinning and hinting, through any kind of handle. */
#include "pager/base/cache.h"
#include "pager/base/object.h"
#include "pager/core/access.h"
#include "pager/core/page.h"
#include "pager/vmo/cow_child.h"

/* Keeps a count of bytes inside a step's result. */
#define LONGEST_STEP (PAGER_MAX_SIZE / 2)

/* A call on a range of bytes of a root or a copy-on-write child. */
struct operation {
    struct access access;
    struct vmo *target;
    char *to;
    const char *from;
    bool for_write;
    bool clips; /* it ends early, and well, if the root shrinks under it */
    uint64_t done;
};

typedef int64_t operation_step(struct operation *operation, uint64_t offset, uint64_t length);

static int run(struct operation *operation, operation_step *step, struct vmo *vmo, uint64_t offset,
               uint64_t length)
{
    operation->target = vmo->target;
    access_begin(&operation->access, vmo->object);
    int64_t result = check_bytes(vmo, offset, length);
    for (uint64_t at = to_bytes(vmo->base) + offset, end = at + length; result >= 0 && at < end;) {
        uint64_t size = to_bytes(handle_pages(vmo->target));
        if (at >= size) {
            result = operation->clips ? 0 : -ERANGE;
            break;
        }
        result = step(operation, at, min_u64(min_u64(end, size) - at, LONGEST_STEP));
        at += result > 0 ? (uint64_t)result : 0;
        operation->done += result > 0 ? (uint64_t)result : 0;
    }
    access_end(&operation->access);
    return result < 0 ? (int)result : 0;
}

/* Turns the result of a step that counts pages into bytes. */
static int64_t in_bytes(int64_t pages, uint64_t offset, uint64_t length)
{
    if (pages <= 0)
        return pages;
    return (int64_t)min_u64(to_bytes((uint64_t)pages) - offset % PAGER_PAGE_SIZE, length);
}

/* ---- Reading and writing ---- */

static int64_t read_step(struct operation *operation, uint64_t offset, uint64_t length)
{
    return cow_child_read(&operation->access, operation->target, operation->to + operation->done,
                          offset, length);
}

int vmo_read(struct vmo *vmo, void *buffer, uint64_t offset, size_t length)
{
    return run(&(struct operation){.to = buffer}, read_step, vmo, offset, length);
}

static int64_t write_step(struct operation *operation, uint64_t offset, uint64_t length)
{
    struct object *object = operation->access.object;
    const char *from = operation->from + operation->done;
    if (operation->target->origin)
        return cow_child_write(&operation->access, operation->target, from, offset, length);
    /* A memfd ends at the stream size (I7). */
    if (is_shared(object) && offset + length > object->stream_size)
        return -ERANGE;
    int64_t written = access_write(&operation->access, from, offset, length);
    object->written_past_end |= written > 0 && offset + (uint64_t)written > object->stream_size;
    return written;
}

int vmo_write(struct vmo *vmo, const void *buffer, uint64_t offset, size_t length)
{
    return run(&(struct operation){.from = buffer}, write_step, vmo, offset, length);
}

/* ---- Zeroing ---- */

/*
 * Where the slots that can be freed end: pinned and untrapped pages have to be written. So do all
 * pages of an untrapped object that is still loading, since dropping one would not punch it.
 */
static uint64_t freeable_end(struct object *object, uint64_t first, uint64_t end)
{
    if (!object->slots.pins && !object->untrapped.pages && !object->untrapped.count)
        return end;
    FOR_PAGES (page, object, first, end) {
        if (page->pins || page->untrapped || object->untrapped.count)
            return page->index;
    }
    return end;
}

/* Frees some of a range into a dirty zero interval, and returns how many pages. */
static int64_t free_to_zeros(struct object *object, uint64_t first, uint64_t end)
{
    uint64_t run_end = NO_END;
    if (first < stream_end(object)) {
        bool marker = intervals_get(&object->slots.markers, first, &run_end);
        run_end = min_u64(min_u64(run_end, end), stream_end(object));
        int error = marker ? 0 : intervals_set(&object->slots.zeros, first, run_end, ZERO_DIRTY);
        if (error)
            return error;
    }
    end = min_u64(end, run_end);
    pages_drop(object, first, end);
    requests_retire(object, first, end);
    return (int64_t)(end - first);
}

/* A step: zeroes bytes inside one page that cannot be freed. */
static int64_t zero_in_page(struct access *access, uint64_t offset, uint64_t length)
{
    struct object *object = access->object;
    enum slot_kind kind = slot_at(object, pages_down(offset)).kind;
    if (kind != SLOT_PAGE && kind != SLOT_ABSENT)
        return (int64_t)length; /* they read as zeros already */
    if (!is_shared(object))
        return access_write(access, NULL, offset, length);
    /* A memfd ends at the stream size (I7). */
    if (offset >= object->stream_size)
        return (int64_t)length;
    return access_write(access, NULL, offset, min_u64(length, object->stream_size - offset));
}

static int64_t zero_step(struct operation *operation, uint64_t offset, uint64_t length)
{
    struct object *object = operation->access.object;
    if (operation->target->origin)
        return cow_child_write(&operation->access, operation->target, NULL, offset, length);

    uint64_t first = pages_down(offset);
    uint64_t end = offset % PAGER_PAGE_SIZE ? first : pages_down(offset + length);
    end = freeable_end(object, first, end);
    uint64_t part = min_u64(length, PAGER_PAGE_SIZE - offset % PAGER_PAGE_SIZE);
    int64_t result = end > first ? in_bytes(free_to_zeros(object, first, end), offset, length)
                                 : zero_in_page(&operation->access, offset, part);
    object->modified |= result > 0;
    return result;
}

int vmo_zero(struct vmo *vmo, uint64_t offset, uint64_t length)
{
    return run(&(struct operation){0}, zero_step, vmo, offset, length);
}

/* ---- Committing and pinning ---- */

static int64_t commit_pages(struct operation *operation, uint64_t first, uint64_t end)
{
    struct object *object = operation->access.object;
    if (operation->target->origin)
        return cow_child_fork(&operation->access, operation->target, first);
    uint64_t run_end;
    bool zero = intervals_get(&object->slots.zeros, first, &run_end);
    if (operation->for_write)
        return access_make_dirty(&operation->access, first, end);
    if (zero)
        return access_make_dirty(&operation->access, first, min_u64(end, run_end));
    return access_make_resident(&operation->access, first, min_u64(end, run_end));
}

static int64_t commit_step(struct operation *operation, uint64_t offset, uint64_t length)
{
    return in_bytes(commit_pages(operation, pages_down(offset), pages_up(offset + length)), offset,
                    length);
}

int vmo_commit(struct vmo *vmo, uint64_t offset, uint64_t length)
{
    return run(&(struct operation){.clips = true}, commit_step, vmo, offset, length);
}

static int64_t pin_step(struct operation *operation, uint64_t offset, uint64_t length)
{
    struct object *object = operation->access.object;
    uint64_t first = pages_down(offset);
    int64_t count = commit_pages(operation, first, pages_up(offset + length));
    if (count <= 0 || operation->target->origin)
        return in_bytes(count, offset, length);

    uint64_t evictable = 0;
    FOR_PAGES (page, object, first, first + (uint64_t)count)
        evictable += !page->pins && !page->untrapped;
    if (!cache_fits_unevictable(object->pager, evictable))
        return -ENOMEM;
    FOR_PAGES (page, object, first, first + (uint64_t)count) {
        page->pins++;
        page->write_pins += operation->for_write;
        page->ahead &= !operation->for_write;
        object->slots.pins++;
        cache_requeue(page, page->state);
    }
    object->modified |= operation->for_write;
    return in_bytes(count, offset, length);
}

int vmo_pin(struct vmo *vmo, uint64_t offset, uint64_t length, bool for_write)
{
    struct operation operation = {.for_write = for_write};
    int error = run(&operation, pin_step, vmo, offset, length);
    if (error)
        vmo_unpin(vmo, offset, operation.done, for_write);
    return error;
}

void vmo_unpin(struct vmo *vmo, uint64_t offset, uint64_t length, bool for_write)
{
    struct object *object = vmo->object;
    if (vmo->target->origin || !length)
        return;
    object_lock(object);
    FOR_PAGES (page, object, vmo->base + pages_down(offset),
               vmo->base + pages_up(offset + length)) {
        if (!page->pins)
            continue;
        page->pins--;
        page->write_pins -= for_write && page->write_pins;
        object->slots.pins--;
        cache_requeue(page, page->state);
    }
    object_unlock(object);
}

/* ---- Hints. They act on the pages of the root that the handle sees. ---- */

static int64_t hint_pages(struct access *access, enum vmo_hint hint, uint64_t first, uint64_t end)
{
    int64_t count =
        hint == VMO_DONT_NEED ? (int64_t)(end - first) : access_load(access, first, end);
    if (count <= 0)
        return count;
    FOR_PAGES (page, access->object, first, first + (uint64_t)count) {
        page->always_need |= hint == VMO_ALWAYS_NEED;
        page->dont_need = hint == VMO_DONT_NEED;
        if (page->state == PAGE_CLEAN)
            cache_requeue(page, PAGE_CLEAN);
    }
    return count;
}

static int64_t hint_step(struct operation *operation, enum vmo_hint hint, uint64_t offset,
                         uint64_t length)
{
    struct source source =
        cow_child_resolve(operation->target, pages_down(offset), pages_up(offset + length));
    int64_t count = (int64_t)source.count;
    if (source.in_root && !operation->access.object->detached)
        count = hint_pages(&operation->access, hint, source.root_index,
                           source.root_index + source.count);
    if (count == -EBADFD && operation->access.object->detached)
        return 0;
    return in_bytes(count, offset, length);
}

static int64_t dont_need_step(struct operation *operation, uint64_t offset, uint64_t length)
{
    return hint_step(operation, VMO_DONT_NEED, offset, length);
}

static int64_t always_need_step(struct operation *operation, uint64_t offset, uint64_t length)
{
    return hint_step(operation, VMO_ALWAYS_NEED, offset, length);
}

static int64_t prefetch_step(struct operation *operation, uint64_t offset, uint64_t length)
{
    return hint_step(operation, VMO_PREFETCH, offset, length);
}

int vmo_hint(struct vmo *vmo, enum vmo_hint hint, uint64_t offset, uint64_t length)
{
    static operation_step *const steps[] = {
        [VMO_DONT_NEED] = dont_need_step,
        [VMO_ALWAYS_NEED] = always_need_step,
        [VMO_PREFETCH] = prefetch_step,
    };
    if ((size_t)hint >= ARRAY_COUNT(steps))
        return -EINVAL;
    return run(&(struct operation){.clips = true}, steps[hint], vmo, offset, length);
}
