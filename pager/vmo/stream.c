/*
 * The stream size, and the calls that stop at it or move it.
 *
 * Calls that move it take turns, and exclude all stream writes, so that each takes effect whole
 * even though it drops the lock to wait. Reads and the user pager's calls never wait for a turn.
 */
#include "pager/base/object.h"
#include "pager/core/access.h"
#include "pager/core/charge.h"
#include "pager/core/client_pins.h"
#include "pager/core/memfd.h"
#include "pager/core/page.h"
#include "pager/core/stores.h"
#include "pager/vmo/cow_child.h"
#include "util/host_page.h"

#include <limits.h>

/* ---- Turns ---- */

static void await_resizers(struct access *access)
{
    while (access->object->turns.resizing)
        access_await_turn(access);
}

static void begin_turn(struct access *access, bool resizes)
{
    struct object *object = access->object;
    object->turns.resizing = resizes;
    while (resizes && object->turns.stream_writers)
        access_await_turn(access);
    object->turns.stream_writers++;
}

static void end_turn(struct object *object, bool resizes)
{
    object->turns.stream_writers--;
    if (object->turns.resizing)
        pthread_cond_broadcast(&object->turns.changed);
    if (resizes)
        object->turns.resizing = false;
}

/* ---- Moving the end ---- */

/*
 * Zeroes the rest of the page that holds byte `size`, in memory only. In a memfd that is the whole
 * host page, as a mapping can store to all of it.
 */
static void wipe_tail(struct object *object, uint64_t size)
{
    uint64_t length = align_up(size, is_shared(object) ? host_page_size() : PAGER_PAGE_SIZE) - size;
    if (length && is_shared(object))
        memfd_punch(object, size, length);
    else if (length && slot_at(object, pages_down(size)).page)
        (void)pages_write(object, NULL, size, length);
}

/* A step: writes zeros there, so that the user pager stores them too. Returns 1 when done. */
static int64_t write_tail(struct access *access, uint64_t size)
{
    struct object *object = access->object;
    uint64_t end = align_up(size, PAGER_PAGE_SIZE);
    if (is_shared(object))
        end = min_u64(end, object->stream_size);
    enum slot_kind kind = slot_at(object, pages_down(size)).kind;
    if (end <= size || (kind != SLOT_PAGE && kind != SLOT_ABSENT))
        return 1;
    return access_write(access, NULL, size, end - size);
}

/* Drops what lies past the end. Untrapped pages there are the ones prepared for growth. */
static void drop_past_end(struct object *object)
{
    if (!object->untrapped.count)
        (void)slots_drop(object, stream_end(object), NO_END);
}

static int shrink(struct object *object, uint64_t size)
{
    int error = is_shared(object) ? memfd_resize(object, size) : 0;
    if (error)
        return error;
    client_pins_note_shrink(object, pages_up(size));
    bool residue = object->shared.residue;
    object->stream_size = size;
    (void)slots_drop(object, stream_end(object), NO_END);
    object->shared.residue = residue; /* the memfd has lost those pages too */
    reservations_truncate(object, stream_end(object));
    return 0;
}

static int grow(struct object *object, uint64_t size, bool dirty)
{
    uint64_t first = stream_end(object);
    drop_past_end(object);
    int error = dirty ? intervals_set(&object->slots.zeros, first, pages_up(size), ZERO_DIRTY) : 0;
    if (!error && is_shared(object))
        error = memfd_resize(object, size);
    if (error) {
        (void)intervals_set(&object->slots.zeros, first, NO_END, 0);
        return error;
    }
    object->stream_size = size;
    client_pins_note_growth(object);
    return 0;
}

/* Never waits. With `dirty`, growth is a dirty zero interval. */
static int move_end(struct object *object, uint64_t size, bool dirty)
{
    uint64_t smaller = min_u64(size, object->stream_size);
    if (pages_pinned(object, pages_up(smaller), NO_END))
        return -EBADFD;
    bool shrinks = size < object->stream_size;
    int error = shrinks ? shrink(object, size) : 0;
    if (!error)
        wipe_tail(object, smaller);
    if (!error && !shrinks)
        error = grow(object, size, dirty);
    fills_spoil(object, pages_down(smaller), NO_END);
    requests_retire(object, pages_up(smaller), NO_END);
    return error;
}

/* A step: does all that may wait before the end moves to `size`. Returns 1 when done. */
static int64_t prepare_end(struct access *access, uint64_t size)
{
    struct object *object = access->object;
    uint64_t smaller = min_u64(size, object->stream_size);
    if (pages_pinned(object, pages_up(smaller), NO_END))
        return -EBADFD;
    int64_t step = size > smaller ? untrapped_extend(access, pages_up(size)) : 1;
    if (step > 0 && (size < object->stream_size || object->written_past_end))
        step = write_tail(access, smaller);
    return step;
}

static int resize_stream(struct access *access, uint64_t size)
{
    int64_t step = 0;
    while (step == 0)
        step = prepare_end(access, size);
    int error = step < 0 ? (int)step : move_end(access->object, size, true);
    if (!error) {
        access->object->written_past_end = false;
        access->object->modified = true;
    }
    return error;
}

int vmo_set_stream_size(struct vmo *vmo, uint64_t size)
{
    struct object *object = vmo->object;
    if (!vmo->whole)
        return -EPERM;
    struct access access;
    access_begin(&access, object);
    await_resizers(&access);
    begin_turn(&access, true);
    int error = check_bytes(vmo, 0, size);
    if (!error && size != object->stream_size)
        error = resize_stream(&access, size);
    /* A vmo_set_size that came in between stands. */
    if (stream_end(object) > object->pages)
        (void)move_end(object, to_bytes(object->pages), true);
    end_turn(object, true);
    access_end(&access);
    return error;
}

int vmo_set_size(struct vmo *vmo, uint64_t size)
{
    struct object *object = vmo->object;
    if (!vmo->whole || !(object->options & VMO_RESIZABLE))
        return -EPERM;
    if (size > PAGER_MAX_SIZE)
        return -ERANGE;
    struct access access;
    access_begin(&access, object);
    int error = resize_stream(&access, size);
    if (!error) {
        object->pages = pages_up(size);
        cow_children_clip(object);
    }
    access_end(&access);
    return error;
}

int vmo_adopt_stream_size(struct vmo *vmo, uint64_t size)
{
    object_lock(vmo->object);
    int error = check_whole(vmo, 0, size);
    if (!error)
        error = move_end(vmo->object, size, false);
    object_unlock(vmo->object);
    return error;
}

/* ---- Reading ---- */

/* A copy-on-write child or a slice has no stream size of its own. */
static size_t clip_to_handle(struct vmo *vmo, uint64_t offset, size_t length)
{
    uint64_t size = to_bytes(vmo->pages);
    return offset < size ? min_u64(length, size - offset) : 0;
}

ssize_t vmo_stream_read(struct vmo *vmo, void *buffer, uint64_t offset, size_t length)
{
    struct object *object = vmo->object;
    if (length > SSIZE_MAX)
        return -EINVAL;
    if (!vmo->whole) {
        length = clip_to_handle(vmo, offset, length);
        int error = length ? vmo_read(vmo, buffer, offset, length) : 0;
        return error ? error : (ssize_t)length;
    }
    struct access access;
    size_t done = 0;
    int64_t step = 0;
    access_begin(&access, object);
    while (step >= 0 && done < length && offset + done < object->stream_size) {
        step = access_read(&access, (char *)buffer + done, offset + done,
                           min_u64(length - done, object->stream_size - offset - done));
        done += step > 0 ? (size_t)step : 0;
    }
    access_end(&access);
    return done || step >= 0 ? (ssize_t)done : (ssize_t)step;
}

/* ---- Writing ---- */

/* Stores bytes into Dirty pages that reach past the end, and moves the end over them. */
static int store_and_extend(struct access *access, const void *from, uint64_t offset,
                            uint64_t length)
{
    struct object *object = access->object;
    uint64_t old_end = stream_end(object);
    if (offset > object->stream_size)
        wipe_tail(object, object->stream_size);
    int error = intervals_set(&object->slots.zeros, old_end, pages_down(offset), ZERO_DIRTY);
    if (!error)
        error = access_store(access, from, offset, length);
    if (error) {
        if (is_shared(object))
            (void)memfd_resize(object, object->stream_size);
        (void)slots_drop(object, old_end, NO_END);
        return error;
    }
    fills_spoil(object, pages_down(object->stream_size), NO_END);
    object->stream_size = offset + length;
    client_pins_note_growth(object);
    return 0;
}

/* A step: clears what vmo_write left past the end. Returns 1 when there is nothing there. */
static int64_t clear_past_end(struct access *access)
{
    struct object *object = access->object;
    if (!object->written_past_end)
        return 1;
    int64_t step = prepare_end(access, object->stream_size);
    if (step > 0) {
        drop_past_end(object);
        object->written_past_end = false;
    }
    return step;
}

/* A step: makes the pages between the end and `offset` fit to become a dirty zero interval. */
static int64_t clear_gap(struct object *object, uint64_t offset)
{
    uint64_t first = stream_end(object);
    uint64_t end = pages_down(offset);
    if (first >= end || object->untrapped.count)
        return 1;
    if (pages_pinned(object, first, end))
        return -EBADFD;
    pages_drop(object, first, end);
    return 1;
}

static int64_t write_step(struct access *access, const void *from, uint64_t offset, uint64_t length)
{
    struct object *object = access->object;
    uint64_t size = to_bytes(object->pages);
    if (offset >= size)
        return -ERANGE;
    length = min_u64(length, size - offset);
    if (offset + length <= object->stream_size)
        return access_write(access, from, offset, length);

    int64_t step = clear_past_end(access);
    if (step > 0)
        step = untrapped_extend(access, pages_up(offset + length));
    if (step > 0)
        step = clear_gap(object, offset);
    if (step > 0)
        step = access_prepare_store(access, offset, length);
    if (step <= 0)
        return step;
    int error = offset + (uint64_t)step > object->stream_size
                    ? store_and_extend(access, from, offset, (uint64_t)step)
                    : access_store(access, from, offset, (uint64_t)step);
    return error ? error : step;
}

static ssize_t write_stream(struct object *object, const char *from, uint64_t *offset,
                            size_t length, bool append)
{
    struct access access;
    access_begin(&access, object);
    await_resizers(&access);
    bool resizes =
        append || *offset > object->stream_size || length > object->stream_size - *offset;
    begin_turn(&access, resizes);
    if (append)
        *offset = object->stream_size;

    size_t done = 0;
    int64_t step = 0;
    while (step >= 0 && done < length) {
        step = write_step(&access, from + done, *offset + done, length - done);
        done += step > 0 ? (size_t)step : 0;
    }
    end_turn(object, resizes);
    access_end(&access);
    return done ? (ssize_t)done : (ssize_t)step;
}

ssize_t vmo_stream_write(struct vmo *vmo, const void *buffer, uint64_t offset, size_t length)
{
    if (length > SSIZE_MAX)
        return -EINVAL;
    if (vmo->whole)
        return write_stream(vmo->object, buffer, &offset, length, false);
    size_t fitting = clip_to_handle(vmo, offset, length);
    if (fitting == 0)
        return length ? -ERANGE : 0;
    int error = vmo_write(vmo, buffer, offset, fitting);
    return error ? error : (ssize_t)fitting;
}

ssize_t vmo_stream_append(struct vmo *vmo, const void *buffer, size_t length, uint64_t *offset)
{
    uint64_t at = 0;
    if (length > SSIZE_MAX)
        return -EINVAL;
    ssize_t written = vmo->whole ? write_stream(vmo->object, buffer, &at, length, true) : -ERANGE;
    if (offset)
        *offset = at;
    return written;
}
