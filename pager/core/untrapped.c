/*
 * Pages that stay resident and writable: all of an untrapped VMO's, and those that a client has
 * moored for system calls.
 *
 * No fault on these reaches the pager, so whatever a fault would do is done beforehand. They are
 * loaded and never evicted, since a hole in the memfd reads as zeros. A writable VMO's are reserved
 * for, since a store cannot be refused. And they are fingerprinted, since nothing else shows one.
 */
#include "pager/base/cache.h"
#include "pager/base/object.h"
#include "pager/core/charge.h"
#include "pager/core/client_io.h"
#include "pager/core/mappings.h"
#include "pager/core/memfd.h"
#include "pager/core/page.h"
#include "pager/core/stores.h"
#include "pager/mapping.h"

/* ---- Making pages untrapped ---- */

int64_t untrapped_add(struct access *access, uint64_t first, uint64_t end)
{
    struct object *object = access->object;
    int64_t count = access_make_resident(access, first, end);
    if (count <= 0)
        return count;
    end = first + (uint64_t)count;
    uint64_t added = 0;
    FOR_PAGES (page, object, first, end)
        added += !page->untrapped;
    int error = cache_fits_unevictable(object->pager, added) ? 0 : -ENOSPC;
    if (!error)
        error = intervals_set(&object->untrapped.scanned, first, end, 1);
    FOR_PAGES (page, object, first, end) {
        if (!error)
            error = stores_take_fingerprint(page);
        if (error || page->untrapped)
            continue;
        page->untrapped = true;
        object->untrapped.pages++;
        cache_requeue(page, page->state);
    }
    return error ? error : count;
}

static bool fits_untrapped(struct object *object, uint64_t end)
{
    return cache_fits_unevictable(object->pager, end - min_u64(end, object->untrapped.pages));
}

int64_t untrapped_extend(struct access *access, uint64_t end)
{
    struct object *object = access->object;
    if (!object->untrapped.count)
        return 1;
    if (!fits_untrapped(object, end))
        return -ENOSPC;
    if (object->writers && !reservations_kept(object, 0, end))
        return reservations_make(access, 0, end, true);
    while (object->untrapped.ready < end) {
        int64_t count = untrapped_add(access, object->untrapped.ready, end);
        if (count <= 0)
            return count;
        object->untrapped.ready += (uint64_t)count;
    }
    return 1;
}

/* Covers the stream, and `size` bytes if that is more. */
static int extend_fully(struct access *access, uint64_t size)
{
    struct object *object = access->object;
    int64_t step = 0;
    while (step == 0)
        step = untrapped_extend(access, max_u64(pages_up(size), stream_end(object)));
    bool unloaded =
        step < 0 && object->shared.residue && object->untrapped.ready < stream_end(object);
    /* Loading has overwritten whatever was stored since the failure. */
    object->doubts.stores_lost |= object->untrapped.unloaded && !unloaded && object->writers;
    object->untrapped.unloaded = unloaded;
    return step < 0 ? (int)step : 0;
}

int vmo_untrapped_prepare(struct vmo *vmo, uint64_t size)
{
    struct access access;
    access_begin(&access, vmo->object);
    int error = check_whole(vmo, 0, size);
    if (!error)
        error = extend_fully(&access, size);
    access_end(&access);
    return error;
}

int vmo_untrapped_reload(struct vmo *vmo)
{
    return vmo_untrapped_prepare(vmo, 0);
}

static void end_untrapped(struct object *object, bool writable)
{
    object->untrapped.count--;
    object->untrapped.writers -= writable;
    untrapped_mapping_ended(object, writable);
}

int vmo_untrapped_begin(struct vmo *vmo, bool writable)
{
    struct object *object = vmo->object;
    if (!vmo->whole)
        return -EINVAL;
    struct access access;
    access_begin(&access, object);
    int error = fits_untrapped(object, stream_end(object)) ? memfd_share(object) : -EFBIG;
    /* New pages are untrapped from now on, wherever they are. */
    if (!error)
        error = intervals_set(&object->untrapped.scanned, 0, NO_END, 1);
    if (!error) {
        object->untrapped.count++;
        object->untrapped.writers += writable;
        object->writers += writable;
        error = extend_fully(&access, 0);
        if (error == -ENOSPC && !fits_untrapped(object, stream_end(object)))
            error = -EFBIG;
        if (error)
            end_untrapped(object, writable);
    }
    access_end(&access);
    return error;
}

bool untrapped_stays_writable(const struct page *page)
{
    return page->untrapped &&
           (page->object->untrapped.count || mappings_moor(page->object, page->index, true));
}

/* ---- Scanning ---- */

static bool has_print_of_zeros(const struct page *page)
{
    struct fingerprint zeros = fingerprint_of_zeros();
    return page->print.low == zeros.low && page->print.high == zeros.high;
}

/* Checks a batch of pages from `*first` on, and moves that past them. */
static int scan_batch(struct object *object, uint64_t *first, uint64_t end)
{
    uint64_t run_end;
    uint64_t start = *first;
    bool scanned = intervals_get(&object->untrapped.scanned, start, &run_end);
    *first = run_end;
    if (!scanned)
        return 0;
    size_t count = 0;
    uint64_t data = 0;
    FOR_PAGES (page, object, start, min_u64(end, run_end)) {
        if (count++ == PAGER_BATCH_PAGES) {
            *first = page->index;
            break;
        }
        /* A hole that nobody has touched need not be read. */
        if (page->unallocated && page->index >= data)
            data = memfd_next_data(object, page->index);
        if (page->unallocated && page->index < data && has_print_of_zeros(page))
            continue;
        int error = page->untrapped ? stores_check(page) : 0;
        if (error)
            return error;
    }
    return 0;
}

int untrapped_scan(struct object *object, uint64_t first, uint64_t end)
{
    int error = 0;
    while (!error && first < end && object->untrapped.pages) {
        error = scan_batch(object, &first, end);
        object_yield(object);
    }
    return error;
}

/* ---- Trapping them again ---- */

/*
 * The page is protected in every mapping. It becomes a suspect if it cannot be checked now, and
 * also if it was exposed, since I/O that pinned it then may still store to it.
 */
static void retrap(struct page *page, bool stored_to)
{
    struct object *object = page->object;
    if ((stored_to && stores_check(page) != 0) || page->exposed)
        page_suspect(page);
    page->untrapped = page->exposed = page->unallocated = false;
    object->untrapped.pages--;
    cache_requeue(page, page->state);
}

/* Restores I7. pages_drop could not punch these while a mapping would have read the zeros. */
static void punch_residue(struct object *object)
{
    for (uint64_t index = 0; index < stream_end(object);) {
        struct page *page = page_from(object, index);
        uint64_t end = page ? min_u64(page->index, stream_end(object)) : stream_end(object);
        if (end > index)
            memfd_punch(object, to_bytes(index), to_bytes(end - index));
        index = end + 1;
    }
    object->doubts.stores_lost |= object->untrapped.unloaded && object->writers;
    object->shared.residue = object->untrapped.unloaded = false;
}

static void retrap_unmoored(struct object *object, bool stored_to)
{
    FOR_PAGES (page, object, 0, NO_END) {
        if (!page->untrapped || mappings_moor(object, page->index, false))
            continue;
        if (page->exposed) {
            mappings_protect(object, page->index, page->index + 1);
            client_io_note_protected(object, page->index, page->index + 1);
        }
        retrap(page, stored_to);
    }
}

static void retrap_all(struct object *object, bool stored_to)
{
    if (object->untrapped.pages)
        retrap_unmoored(object, stored_to);
    if (!object->untrapped.pages)
        intervals_clear(&object->untrapped.scanned);
    object->untrapped.ready = 0;
    if (object->shared.residue)
        punch_residue(object);
}

/* With the last writer gone, nothing scans the pages that stay untrapped: this is the last look. */
static void check_all(struct object *object)
{
    if (!object->untrapped.pages)
        return;
    FOR_PAGES (page, object, 0, NO_END) {
        if (page->untrapped && stores_check(page) != 0)
            object->shared.error = -ENOMEM;
    }
}

void untrapped_mapping_ended(struct object *object, bool writable)
{
    if (!object->untrapped.count && (object->untrapped.pages || object->untrapped.scanned.count))
        retrap_all(object, object->writers > 0);
    if (writable && --object->writers == 0) {
        check_all(object);
        reservations_end(object);
    }
}

void vmo_untrapped_end(struct vmo *vmo, bool writable)
{
    object_lock(vmo->object);
    if (vmo->object->untrapped.count)
        end_untrapped(vmo->object, writable);
    object_unlock(vmo->object);
}

int vmo_get_mapping_stats(struct vmo *vmo, struct vmo_mapping_stats *stats)
{
    struct object *object = vmo->object;
    if (!vmo->whole)
        return -EINVAL;
    object_lock(object);
    *stats = (struct vmo_mapping_stats){
        .shared = is_shared(object),
        .pinned = object->doubts.client_pins,
        .untrapped = object->untrapped.count,
        .untrapped_writable = object->untrapped.writers,
    };
    const struct mapping *mapping;
    LIST_FOREACH (mapping, &object->mappings, by_object) {
        stats->trapped++;
        stats->trapped_writable += mapping->writable;
    }
    for (uint64_t index = 0; index < NO_END;) {
        struct reservation run = reservation_at(object, index);
        stats->reserved_pages += run.purpose >= PURPOSE_ONCE ? run.end - index : 0;
        index = run.end;
    }
    object_unlock(object);
    return 0;
}
