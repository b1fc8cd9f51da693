/*
 * Every path ends by waking the thread that faulted. If its page did not get mapped, or has gone
 * again, it simply faults anew; past the stream size, the kernel then sends SIGBUS by itself.
 */
#include "pager/base/cache.h"
#include "pager/core/access.h"
#include "pager/core/charge.h"
#include "pager/core/client_io.h"
#include "pager/core/client_pins.h"
#include "pager/core/lend.h"
#include "pager/core/memfd.h"
#include "pager/core/page.h"
#include "pager/core/stores.h"
#include "pager/mapping/address_space.h"
#include "util/clock.h"

#define AROUND_PAGES 16 /* resident pages that a read fault maps along with its own */
#define WINDOW_GROWTH 4

/* Long enough for the refused thread to meet the poison. If it does not, it is refused again. */
#define POISON_TIME (10 * MILLISECOND)

#define RETRY_TIME (4 * MILLISECOND) /* of a store that a gate has put off */

enum poison {
    POISON_FRESH = 1,
    POISON_LASTING,
};

/* Where the pages that can be mapped end. */
static uint64_t usable_end(const struct mapping *mapping)
{
    return min_u64(mapping->end, stream_end(mapping->object));
}

/* How many pages a fault should serve. */
static uint64_t widen(struct streak *streak, uint64_t index)
{
    bool follows = streak->window && (index == streak->next || index + 1 == streak->first);
    streak->window = follows ? min_u64(streak->window * WINDOW_GROWTH, PAGER_BATCH_PAGES) : 1;
    return streak->window;
}

/* ---- Mapping resident pages ---- */

static int allocate_unallocated(struct object *object, uint64_t first, uint64_t end)
{
    bool any = false;
    FOR_PAGES (page, object, first, end)
        any |= page->unallocated;
    if (!any)
        return 0;
    int error = memfd_allocate(object, first, end);
    if (error)
        return error;
    FOR_PAGES (page, object, first, end)
        page->unallocated = false;
    return 0;
}

/* Returns the error if it should refuse the fault, or else 0. */
static int judge_mapping(struct object *object, uint64_t first, uint64_t end, int error)
{
    /* A client has punched a page out. It can write the file, so the zeros are its own doing. */
    if (error == -EFAULT && first < stream_end(object)) {
        FOR_PAGES (page, object, first, min_u64(end, stream_end(object)))
            (void)memfd_allocate(object, page->index, page->index + 1);
    }
    return error == -ENOMEM ? error : 0;
}

/*
 * The client can make the call stall, so one that may only read is served with the lock dropped.
 * Anyone who can map the memfd can fill its holes with zeros: if a page has gone meanwhile, such a
 * page may have been mapped, and is punched again.
 */
static int map_unlocked(struct access *access, const struct mapping *mapping, uint64_t first,
                        uint64_t end)
{
    struct object *object = mapping->object;
    uint64_t drops = object->shared.drops;
    access_unlock(access);
    int error = uffd_map(mapping->aspace->uffd, mapping_address(mapping, first),
                         to_bytes(end - first), false);
    object_lock(object);
    for (uint64_t index = first;
         object->shared.drops != drops && !object->untrapped.count && index < end;) {
        struct slot slot = slot_at(object, index);
        if (!slot.page)
            memfd_punch(object, to_bytes(index), to_bytes(min_u64(slot.end, end) - index));
        index = slot.end;
    }
    return error;
}

/* It may drop the lock. */
static int map_for_reading(struct access *access, const struct mapping *mapping, uint64_t first,
                           uint64_t end)
{
    int error = allocate_unallocated(mapping->object, first, end);
    if (!error && mapping->writable)
        error = uffd_map(mapping->aspace->uffd, mapping_address(mapping, first),
                         to_bytes(end - first), true);
    else if (!error)
        error = map_unlocked(access, mapping, first, end);
    return judge_mapping(mapping->object, first, end, error);
}

/* `mapped` says that the pages are likely to be there already, write-protected. */
static int map_for_writing(const struct mapping *mapping, uint64_t first, uint64_t end, bool mapped)
{
    struct object *object = mapping->object;
    uint64_t address = mapping_address(mapping, first);
    FOR_PAGES (page, object, first, end) {
        page->exposed = true;
        mapped &= !page->unallocated;
    }
    int error = allocate_unallocated(object, first, end);
    if (!error && (mapped || end - first > 1))
        error = uffd_unprotect(mapping->aspace->uffd, address, to_bytes(end - first));
    if (!error && !mapped)
        error = uffd_map(mapping->aspace->uffd, address, to_bytes(end - first), false);
    return judge_mapping(object, first, end, error);
}

/* ---- Reads ---- */

/* Returns where the mapped pages end, or an error. `around` resident ones are taken along. */
static int64_t read_pages(struct access *access, struct mapping *mapping, uint64_t first,
                          uint64_t count, uint64_t around)
{
    int64_t step = 0;
    while (step == 0 && first < usable_end(mapping))
        step = access_make_resident(access, first, min_u64(first + count, usable_end(mapping)));
    if (step <= 0)
        return step ? step : (int64_t)first;
    uint64_t end = first + (uint64_t)step;
    while (end < min_u64(first + around, usable_end(mapping)) && slot_at(mapping->object, end).page)
        end++;
    int error = map_for_reading(access, mapping, first, end);
    return error ? error : (int64_t)end;
}

static int64_t serve_read(struct access *access, struct mapping *mapping, uint64_t index)
{
    uint64_t window = widen(&mapping->reads, index);
    int64_t end = read_pages(access, mapping, index, window, AROUND_PAGES);
    /* The fault must not pay for a bad page that it did not touch. */
    if (end < 0 && window > 1)
        end = read_pages(access, mapping, index, 1, 1);
    mapping->reads.next = end > 0 ? (uint64_t)end : NO_END;
    return end;
}

/* ---- Stores ---- */

/* Dirties and maps pages that a sequential writer has not reached yet. Returns where they end. */
static uint64_t grant_ahead(struct access *access, struct mapping *mapping, uint64_t first,
                            uint64_t end, bool mapped)
{
    access->ahead = access->wants_earmarks = true;
    while (first < min_u64(end, usable_end(mapping))) {
        int64_t step = access_make_dirty(access, first, min_u64(end, usable_end(mapping)));
        if (step < 0 ||
            (step > 0 && map_for_writing(mapping, first, first + (uint64_t)step, mapped))) {
            mapping->writes.window = 0;
            break;
        }
        first += (uint64_t)step;
    }
    return first;
}

/* For a writer that runs backwards, as memmove may: where the pages still to come start. */
static uint64_t untouched_before(struct mapping *mapping, uint64_t index, uint64_t count,
                                 bool mapped)
{
    uint64_t limit = index - min_u64(count, index - mapping->first);
    for (; index > limit; index--) {
        const struct page *page = slot_at(mapping->object, index - 1).page;
        if (page && (!mapped || page->state != PAGE_CLEAN))
            break;
    }
    return index;
}

static int64_t serve_write(struct access *access, struct mapping *mapping, uint64_t index,
                           bool mapped)
{
    struct object *object = mapping->object;
    /* The fault may be of a new pin, and the only moment between it and an old one of its size. */
    if (mapping->pinned)
        client_pins_refresh(object);

    bool backwards = index + 1 == mapping->writes.first;
    uint64_t more = min_u64(widen(&mapping->writes, index), object->pager->batch) - 1;
    uint64_t first = backwards ? untouched_before(mapping, index, more, mapped) : index;
    uint64_t end = index + 1 + (backwards ? 0 : more);
    /* One READ for the whole window. If it fails, the page is asked for again by itself. */
    if (end > first + 1 && index < usable_end(mapping))
        (void)access_load(access, first, min_u64(end, usable_end(mapping)));

    int64_t step = 0;
    while (step == 0 && index < usable_end(mapping))
        step = access_make_dirty(access, index, index + 1);
    if (step <= 0)
        return step ? step : (int64_t)index;
    slot_at(object, index).page->ahead = false;
    object->modified = true;
    int error = map_for_writing(mapping, index, index + 1, mapped);
    if (error)
        return error;
    if (first < index)
        grant_ahead(access, mapping, first, index, mapped);
    mapping->writes.first = first;
    mapping->writes.next = grant_ahead(access, mapping, index + 1, end, mapped);
    return (int64_t)mapping->writes.next;
}

/*
 * Any thread can store as soon as a page is writable, so the copies of all that may be granted go
 * first. They go again afterwards, because one may have been lent while the lock was dropped.
 */
static int64_t serve_store(struct access *access, struct mapping *mapping, uint64_t index,
                           bool mapped)
{
    uint64_t reach = mapping->object->pager->batch;
    uint64_t first = index - min_u64(index, reach);
    lend_recall(access, first, index + reach);
    int64_t end = serve_write(access, mapping, index, mapped);
    lend_recall(access, first, index + reach);
    return end;
}

/* ---- Refusing ---- */

/* Only a punch unmaps a page in another process. Returns whether it was done. */
static bool unmap_everywhere(struct page *page)
{
    struct object *object = page->object;
    if (page->exposed || untrapped_stays_writable(page))
        return false;
    if (page->state == PAGE_CLEAN && !page->pins && !page->untrapped && !page->client_pinned)
        return pages_evict(object, &page, 1) == 1;

    struct io_horizon horizon = client_io_horizon(object);
    if (page->watched && !client_io_lets_go(page, &horizon))
        return false;

    /* It is protected in every mapping, so nothing changes it while it is put back. */
    char bytes[PAGER_PAGE_SIZE];
    uint64_t offset = to_bytes(page->index);
    size_t length = min_u64(sizeof(bytes), object->stream_size - offset);
    if (memfd_read(object, bytes, offset, length))
        return false;
    client_pins_note_punch(object, page->index, page->index + 1);
    memfd_punch(object, offset, sizeof(bytes));
    int error = memfd_write(object, bytes, offset, length);
    if (error)
        object->shared.error = error;
    return true;
}

static void poison(struct address_space *aspace, uint64_t address)
{
    uint64_t number = pages_down(address);
    if (uffd_poison(aspace->uffd, address))
        return;
    aspace->refusals++;
    /* If it cannot be recorded, it stays until the page is mapped along with another. */
    (void)intervals_set(&aspace->poisoned, number, number + 1, POISON_FRESH);
    if (!aspace->heal_time)
        aspace->heal_time = clock_now() + POISON_TIME;
}

static void refuse(struct access *access, struct mapping *mapping, uint64_t index)
{
    struct object *object = mapping->object;
    uint64_t address = mapping_address(mapping, index);
    if (!mapping->writable) {
        access_unlock(access);
        poison(mapping->aspace, address);
        object_lock(object);
        return;
    }
    /* Poison needs an empty entry. A page that is still mapped must stay protected (I6). */
    struct page *page = slot_at(object, index).page;
    if (!page || unmap_everywhere(page))
        (void)uffd_unprotect(mapping->aspace->uffd, address, PAGER_PAGE_SIZE);
    poison(mapping->aspace, address);
}

static void put_off(struct address_space *aspace, uint64_t address)
{
    if (!aspace->retry_time) {
        aspace->retry_time = clock_now() + RETRY_TIME;
        aspace->retry_first = aspace->retry_last = address;
    }
    aspace->retry_first = min_u64(aspace->retry_first, address);
    aspace->retry_last = max_u64(aspace->retry_last, address);
}

/* Another mapping may be storing to the page, and must stop while it is unmapped here. */
static int64_t turn_away(struct object *object, uint64_t index, int error)
{
    stores_protect(object, index, index + 1);
    return error;
}

void fault_serve(struct address_space *aspace, const struct uffd_fault *fault)
{
    /* A fault outside every mapping waits for the address_space_map that is on its way. */
    struct mapping *mapping = mapping_at(aspace, fault->address);
    if (!mapping)
        return;
    uint64_t index = mapping_index(mapping, fault->address);
    /* A store to a private mapping needs only the page to copy. */
    bool write = fault->write && mapping->writable;
    const struct store_gate *gate = write && mapping->gate.enter ? &mapping->gate : NULL;
    int refusal = gate ? gate->enter(gate->context, gate->tag) : 0;
    if (refusal == -EAGAIN) {
        put_off(aspace, fault->address);
        return;
    }
    *(write ? &aspace->write_faults : &aspace->read_faults) += 1;

    struct access access;
    access_begin(&access, mapping->object);
    int64_t end = refusal ? turn_away(mapping->object, index, refusal)
                  : write ? serve_store(&access, mapping, index, fault->mapped)
                          : serve_read(&access, mapping, index);
    if (end < 0 && index < usable_end(mapping))
        refuse(&access, mapping, index);
    access_end(&access);
    if (gate && !refusal)
        gate->leave(gate->context, gate->tag);
    uint64_t count = end > (int64_t)index ? (uint64_t)end - index : 1;
    uffd_wake(aspace->uffd, fault->address, to_bytes(count));
}

void vmo_protect(struct vmo *vmo, uint64_t offset, uint64_t length)
{
    object_lock(vmo->object);
    stores_protect(vmo->object, pages_down(offset), pages_down(offset) + pages_down(length));
    object_unlock(vmo->object);
}

/* ---- Lifting poison ---- */

static bool heal_page(struct address_space *aspace, uint64_t address)
{
    struct mapping *mapping = mapping_at(aspace, address);
    if (!mapping)
        return true;
    uint64_t index = mapping_index(mapping, address);
    struct access access;
    access_begin(&access, mapping->object);
    int64_t end = read_pages(&access, mapping, index, 1, 1);
    access_end(&access);
    return end > (int64_t)index;
}

void fault_heal(struct address_space *aspace, bool all)
{
    aspace->heal_time = 0;
    for (uint64_t number = 0, end; number < NO_END; number = end) {
        unsigned state = intervals_get(&aspace->poisoned, number, &end);
        if (!state || (state == POISON_LASTING && !all))
            continue;
        end = number + 1;
        bool healed = heal_page(aspace, to_bytes(number));
        (void)intervals_set(&aspace->poisoned, number, end, healed ? 0 : POISON_LASTING);
    }
}

/* ---- Holding ---- */

/* A step. */
static int64_t hold_pages(struct access *access, struct mapping *mapping, uint64_t first,
                          uint64_t end)
{
    if (end > usable_end(mapping))
        return -EFAULT;
    int64_t count = untrapped_add(access, first, end);
    if (count <= 0)
        return count;
    end = first + (uint64_t)count;
    int error = intervals_set(&mapping->moored, first, end, 1);
    if (!error)
        error = memfd_allocate(mapping->object, first, end);
    if (!error && mapping->writable) {
        error = map_for_writing(mapping, first, end, false);
        (void)uffd_unprotect(mapping->aspace->uffd, mapping_address(mapping, first),
                             to_bytes(end - first));
    } else if (!error) {
        error = map_for_reading(access, mapping, first, end);
    }
    return error ? error : count;
}

static bool fits_held(struct object *object, uint64_t first, uint64_t end)
{
    uint64_t count = end - first;
    FOR_PAGES (page, object, first, end)
        count -= page->untrapped;
    return cache_fits_unevictable(object->pager, count);
}

int fault_moor(struct mapping *mapping, uint64_t first, uint64_t end)
{
    struct access access;
    access_begin(&access, mapping->object);
    int64_t step = end > usable_end(mapping) ? -EFAULT : 0;
    if (step == 0 && !fits_held(mapping->object, first, end))
        step = -ENOSPC;
    if (step == 0 && mapping->writable)
        step = reservations_make(&access, first, end, true);
    for (uint64_t index = first; step >= 0 && index < end; index += (uint64_t)step)
        step = hold_pages(&access, mapping, index, end);
    if (mapping->writable)
        lend_recall(&access, first, end);
    access_end(&access);
    return step < 0 ? (int)step : 0;
}
