/* Handles: creating them and their children, detaching, closing, and what they report. */
#include "pager/base/cache.h"
#include "pager/base/object.h"
#include "pager/base/port.h"
#include "pager/core/access.h"
#include "pager/core/charge.h"
#include "pager/core/memfd.h"
#include "pager/core/page.h"
#include "pager/vmo/cow_child.h"
#include "pager/vmo/handle.h"

#include <stdlib.h>

int vmo_create(struct pager *pager, unsigned options, uint64_t key, uint64_t size, struct vmo **vmo)
{
    if (options & ~(unsigned)(VMO_RESIZABLE | VMO_TRAP_DIRTY | VMO_UNBOUNDED) ||
        (options & VMO_RESIZABLE && options & VMO_UNBOUNDED))
        return -EINVAL;
    if (size > PAGER_MAX_SIZE)
        return -ERANGE;
    struct object *object = malloc(sizeof(*object));
    if (!object)
        return -ENOMEM;
    *object = (struct object){
        .root = {.object = object, .users = 1, .whole = true, .target = &object->root},
        .pager = pager,
        .key = key,
        .options = options,
        .references = 1,
        .pages = pages_up(options & VMO_UNBOUNDED ? PAGER_MAX_SIZE : size),
        .stream_size = size,
        .shared.memfd = -1,
    };
    if (port_reserve_packet(pager, &object->delivery.farewell)) {
        free(object);
        return -ENOMEM;
    }
    pthread_mutex_init(&object->lock, NULL);
    pthread_cond_init(&object->turns.changed, NULL);
    TAILQ_INIT(&object->doubts.suspects[false]);
    TAILQ_INIT(&object->doubts.suspects[true]);

    pager_lock(pager);
    pager->references++;
    LIST_INSERT_HEAD(&pager->objects, object, link);
    pager_unlock(pager);
    *vmo = &object->root;
    return 0;
}

/* ---- Children ---- */

static int check_child(const struct vmo *parent, enum vmo_child_kind kind, uint64_t offset,
                       uint64_t size)
{
    if (offset % PAGER_PAGE_SIZE)
        return -EINVAL;
    switch (kind) {
    case VMO_CHILD_CLONE:
        return bytes_fit(offset, size, pages_down(PAGER_MAX_SIZE)) ? 0 : -ERANGE;
    case VMO_CHILD_SLICE:
        return check_bytes(parent, offset, size);
    case VMO_CHILD_REFERENCE:
        return offset || size ? -EINVAL : 0;
    }
    return -EINVAL;
}

static void adopt_child(struct vmo *parent, struct vmo *child, enum vmo_child_kind kind,
                        uint64_t first, uint64_t pages)
{
    child->object = parent->object;
    child->parent = parent;
    child->users = 1;
    child->whole = kind == VMO_CHILD_REFERENCE && parent->whole;
    child->pages = kind == VMO_CHILD_REFERENCE ? parent->pages : pages;
    if (kind == VMO_CHILD_CLONE) {
        cow_child_init(child, parent, first);
    } else {
        child->target = parent->target;
        child->base = parent->base + first;
    }
    parent->children++;
    parent->users++;
}

int vmo_create_child(struct vmo *parent, enum vmo_child_kind kind, uint64_t offset, uint64_t size,
                     struct vmo **result)
{
    struct object *object = parent->object;
    struct vmo *child = calloc(1, sizeof(*child));
    if (!child || port_reserve_packet(object->pager, &child->farewell)) {
        free(child);
        return -ENOMEM;
    }
    object_lock(object);
    int error = check_child(parent, kind, offset, size);
    if (!error)
        adopt_child(parent, child, kind, pages_down(offset), pages_up(size));
    object_unlock(object);
    if (error) {
        free(child->farewell);
        free(child);
        return error;
    }
    *result = child;
    return 0;
}

size_t vmo_child_count(struct vmo *vmo)
{
    object_lock(vmo->object);
    size_t count = vmo->children;
    object_unlock(vmo->object);
    return count;
}

/* ---- Detaching and closing ---- */

static void stop_paging(struct object *object)
{
    object->detached = true;
    intervals_clear(&object->slots.markers);
    intervals_clear(&object->charges.modes);
    requests_retire(object, 0, NO_END);
}

void vmo_detach(struct vmo *vmo)
{
    struct object *object = vmo->object;
    if (!vmo->whole)
        return;
    object_lock(object);
    stop_paging(object);
    for (struct page *page = page_from(object, 0), *next; page; page = next) {
        next = page_after(page);
        if (page->state != PAGE_CLEAN)
            cache_requeue(page, page->state);
        else if (!page->pins && !page->untrapped)
            pages_evict(object, &page, 1);
    }
    object_unlock(object);
    port_complete(object);
}

void object_abandon(struct object *object)
{
    stop_paging(object);
    /* A mapping that outlives its pages must get SIGBUS, not zeros. */
    if (is_shared(object))
        (void)memfd_resize(object, 0);
    (void)slots_drop(object, 0, NO_END);
    reservations_truncate(object, 0);
    intervals_clear(&object->untrapped.scanned);
}

static void destroy_root(struct object *object)
{
    object_lock(object);
    object_abandon(object);
    memfd_close(object);
    object_unlock(object);
    port_complete(object);
    object_release(object);
}

static void destroy_child(struct vmo *child)
{
    struct object *object = child->object;
    struct vmo *parent = child->parent;
    object_lock(object);
    if (child->origin)
        cow_child_destroy(child);
    /* If the child is the root's last user, COMPLETE says it all. */
    bool signal = --parent->children == 0 && parent == &object->root && parent->users > 1;
    object_unlock(object);
    if (signal)
        (void)port_raise(object, PAGER_NO_CLONES, 0, 0, child->farewell);
    else
        free(child->farewell);
    free(child);
}

void handle_release(struct vmo *vmo)
{
    while (vmo) {
        struct object *object = vmo->object;
        object_lock(object);
        bool last = --vmo->users == 0;
        object_unlock(object);
        if (!last)
            return;
        struct vmo *parent = vmo->parent;
        if (parent)
            destroy_child(vmo);
        else
            destroy_root(object);
        vmo = parent;
    }
}

void vmo_close(struct vmo *vmo)
{
    handle_release(vmo);
}

/* ---- State ---- */

uint64_t vmo_size(struct vmo *vmo)
{
    object_lock(vmo->object);
    uint64_t pages = handle_pages(vmo);
    object_unlock(vmo->object);
    return to_bytes(pages);
}

uint64_t vmo_stream_size(struct vmo *vmo)
{
    object_lock(vmo->object);
    uint64_t size = vmo->whole ? vmo->object->stream_size : to_bytes(vmo->pages);
    object_unlock(vmo->object);
    return size;
}

int vmo_query_stats(struct vmo *vmo, bool reset, struct vmo_stats *stats)
{
    struct object *object = vmo->object;
    if (!vmo->whole)
        return -EINVAL;
    object_lock(object);
    *stats = (struct vmo_stats){reset ? vmo_take_modified(vmo) : object->modified,
                                object->slots.resident_pages, object->slots.dirty_pages};
    object_unlock(object);
    return 0;
}

bool vmo_take_modified(struct vmo *vmo)
{
    return atomic_exchange(&vmo->object->modified, false);
}

static enum vmo_slot_state public_state(struct slot slot)
{
    if (slot.page && slot.page->state == PAGE_DIRTY)
        return VMO_SLOT_DIRTY;
    if (slot.page && slot.page->state == PAGE_AWAITING_CLEAN)
        return VMO_SLOT_AWAITING_CLEAN;
    if (slot.kind == SLOT_ZERO)
        return VMO_SLOT_ZERO;
    if (slot.page)
        return VMO_SLOT_CLEAN;
    return slot.kind == SLOT_MARKER ? VMO_SLOT_MARKER : VMO_SLOT_ABSENT;
}

enum vmo_slot_state vmo_slot_state(struct vmo *vmo, uint64_t offset, uint64_t *length)
{
    struct object *object = vmo->object;
    enum vmo_slot_state state = VMO_SLOT_ABSENT;
    uint64_t end = pages_down(offset);
    object_lock(object);
    uint64_t size = handle_pages(vmo);
    if (!vmo->whole)
        end = size;
    else if (end < size)
        state = public_state(slot_look_under(object, end));
    while (end < size) {
        struct slot slot = slot_look_under(object, end);
        if (public_state(slot) != state)
            break;
        end = min_u64(slot.end, size);
    }
    object_unlock(object);
    if (length)
        *length = to_bytes(end) > offset ? to_bytes(end) - offset : 0;
    return state;
}
