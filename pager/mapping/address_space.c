#include "pager/mapping/address_space.h"

#include "pager/base/object.h"
#include "pager/core/access.h"
#include "pager/core/client_pins.h"
#include "pager/core/page.h"
#include "pager/core/stores.h"
#include "pager/vmo/handle.h"
#include "util/clock.h"
#include "util/host_page.h"

#include <fcntl.h>
#include <poll.h>
#include <sched.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <unistd.h>

/* One fault is mostly followed by another, and going to sleep costs more than serving it. */
#define SPIN_TIME (50 * MICROSECOND)

/*
 * On a busy machine a thread that yields waits a whole time slice, and one that is woken does not.
 */
#define LONG_YIELD MILLISECOND
#define BUSY_TIME (100 * MILLISECOND)

static uint64_t end_address(const struct mapping *mapping)
{
    return mapping_address(mapping, mapping->end);
}

static int compare(const struct mapping *a, const struct mapping *b)
{
    return (end_address(a) > end_address(b)) - (end_address(a) < end_address(b));
}

RB_GENERATE_INTERNAL(mapping_tree, mapping, by_address, compare, __attribute__((unused)) static)

/* The mapping that has `address`, or else the next one. */
static struct mapping *mapping_from(struct address_space *aspace, uint64_t address)
{
    struct mapping key = {.address = address, .end = 1};
    return RB_NFIND(mapping_tree, &aspace->mappings, &key);
}

struct mapping *mapping_at(struct address_space *aspace, uint64_t address)
{
    struct mapping *mapping = mapping_from(aspace, address);
    return mapping && mapping->address <= address ? mapping : NULL;
}

/* ---- An object's mappings ---- */

/*
 * Protects the exposed pages of a mapping that is being forgotten, in case the client has not
 * unmapped it yet (I6). Protecting all of it would make the kernel build page tables for all of it.
 */
static void protect_leaving(const struct mapping *mapping)
{
    if (!mapping->writable)
        return;
    uint64_t run_first = 0;
    uint64_t run_end = 0;
    FOR_DIRTY_PAGES (page, mapping->object, mapping->first, mapping->end) {
        if (!page->exposed)
            continue;
        if (page->index != run_end) {
            mapping_protect(mapping, run_first, run_end);
            run_first = page->index;
        }
        run_end = page->index + 1;
    }
    mapping_protect(mapping, run_first, run_end);
}

/* ---- Adding and removing. These need the address space's lock. ---- */

/* The caller has counted the mapping among the object's writers, if it is one. */
static void link_mapping(struct mapping *mapping)
{
    mapping->object->root.users++;
    LIST_INSERT_HEAD(&mapping->object->mappings, mapping, by_object);
}

static void enter_mapping(struct mapping *mapping)
{
    RB_INSERT(mapping_tree, &mapping->aspace->mappings, mapping);
    mapping->aspace->mapping_count++;
}

/* Frees a mapping that is linked to its object, but is not in its space. */
static void release_mapping(struct mapping *mapping)
{
    struct object *object = mapping->object;
    object_lock(object);
    intervals_clear(&mapping->moored);
    LIST_REMOVE(mapping, by_object);
    untrapped_mapping_ended(object, mapping->writable);
    object_unlock(object);
    free(mapping);
    handle_release(&object->root);
}

static void remove_mapping(struct mapping *mapping)
{
    RB_REMOVE(mapping_tree, &mapping->aspace->mappings, mapping);
    mapping->aspace->mapping_count--;
    object_lock(mapping->object);
    client_pins_leave(mapping);
    protect_leaving(mapping);
    object_unlock(mapping->object);
    release_mapping(mapping);
}

/* No mapping lies across either end. */
static void remove_mappings(struct address_space *aspace, uint64_t address, uint64_t end)
{
    struct mapping *mapping = mapping_from(aspace, address);
    while (mapping && mapping->address < end) {
        struct mapping *next = RB_NEXT(mapping_tree, &aspace->mappings, mapping);
        remove_mapping(mapping);
        mapping = next;
    }
}

static int copy_moorings(struct mapping *from, struct mapping *to)
{
    int error = 0;
    for (uint64_t index = to->first, end; !error && index < to->end; index = end) {
        if (intervals_get(&from->moored, index, &end))
            error = intervals_set(&to->moored, index, min_u64(end, to->end), 1);
    }
    return error;
}

/* Makes sure that no mapping lies across `address`. */
static int split_at(struct address_space *aspace, uint64_t address)
{
    struct mapping *tail = mapping_at(aspace, address);
    if (!tail || tail->address == address)
        return 0;
    struct mapping *head = malloc(sizeof(*head));
    if (!head)
        return -ENOMEM;
    *head = (struct mapping){
        .aspace = aspace,
        .object = tail->object,
        .address = tail->address,
        .first = tail->first,
        .end = mapping_index(tail, address),
        .writable = tail->writable,
        .gate = tail->gate,
    };
    if (copy_moorings(tail, head)) {
        intervals_clear(&head->moored);
        free(head);
        return -ENOMEM;
    }
    object_lock(tail->object);
    (void)intervals_set(&tail->moored, 0, head->end, 0);
    head->pinned = tail->pinned;
    head->evicted = tail->evicted;
    head->evicted_epoch = tail->evicted_epoch;
    tail->address = address;
    tail->first = head->end;
    tail->object->writers += head->writable;
    link_mapping(head);
    object_unlock(tail->object);
    enter_mapping(head);
    return 0;
}

static int clear_range(struct address_space *aspace, uint64_t address, uint64_t end)
{
    /* Past the limit, only what leaves no more mappings than it found. */
    struct mapping *mapping = mapping_at(aspace, address);
    if (aspace->mapping_count >= ADDRESS_SPACE_MAX_MAPPINGS && mapping &&
        mapping->address < address && end_address(mapping) > end)
        return -ENOMEM;
    int error = split_at(aspace, address);
    if (!error)
        error = split_at(aspace, end);
    if (!error)
        error = intervals_set(&aspace->poisoned, pages_down(address), pages_down(end), 0);
    if (!error)
        remove_mappings(aspace, address, end);
    return error;
}

static bool is_valid_range(uint64_t address, uint64_t length)
{
    return length && (address | length) % PAGER_PAGE_SIZE == 0 && address < PAGER_MAX_SIZE &&
           length < PAGER_MAX_SIZE;
}

/* Takes over the mapping. It is linked first, so that replacing another ends no reservation. */
static int attach_mapping(struct mapping *mapping, struct vmo *vmo, uint64_t offset,
                          uint64_t length)
{
    struct object *object = mapping->object;
    object_lock(object);
    int error = !vmo->whole || offset % PAGER_PAGE_SIZE ? -EINVAL : 0;
    if (!error && (offset > PAGER_MAX_SIZE || length > PAGER_MAX_SIZE - offset))
        error = -ERANGE;
    if (!error && (!is_shared(object) || object->detached))
        error = -EBADFD;
    if (!error) {
        object->writers += mapping->writable;
        client_pins_enter(mapping);
        link_mapping(mapping);
    }
    object_unlock(object);
    if (error) {
        free(mapping);
        return error;
    }
    /* No page of an untrapped VMO can be punched, so no store to it can be refused. */
    error = mapping->writable ? vmo_untrapped_reload(vmo) : 0;
    if (!error)
        error = clear_range(mapping->aspace, mapping->address, mapping->address + length);
    if (error)
        release_mapping(mapping);
    else
        enter_mapping(mapping);
    return error;
}

int address_space_map(struct address_space *aspace, uint64_t address, uint64_t length,
                      struct vmo *vmo, uint64_t offset, bool writable)
{
    return address_space_map_gated(aspace, address, length, vmo, offset, writable,
                                   &(struct store_gate){0});
}

int address_space_map_gated(struct address_space *aspace, uint64_t address, uint64_t length,
                            struct vmo *vmo, uint64_t offset, bool writable,
                            const struct store_gate *gate)
{
    if (!is_valid_range(address, length))
        return -EINVAL;
    struct mapping *mapping = malloc(sizeof(*mapping));
    if (!mapping)
        return -ENOMEM;
    *mapping = (struct mapping){
        .aspace = aspace,
        .object = vmo->object,
        .address = address,
        .first = pages_down(offset),
        .end = pages_down(offset) + pages_down(length),
        .writable = writable,
        .gate = *gate,
    };
    pthread_mutex_lock(&aspace->lock);
    int error = -ENOMEM;
    if (aspace->mapping_count < ADDRESS_SPACE_MAX_MAPPINGS)
        error = attach_mapping(mapping, vmo, offset, length);
    else
        free(mapping);
    pthread_mutex_unlock(&aspace->lock);
    uffd_wake(aspace->uffd, address, length);
    return error;
}

int address_space_unmap(struct address_space *aspace, uint64_t address, uint64_t length)
{
    if (!is_valid_range(address, length))
        return -EINVAL;
    pthread_mutex_lock(&aspace->lock);
    int error = clear_range(aspace, address, address + length);
    pthread_mutex_unlock(&aspace->lock);
    uffd_wake(aspace->uffd, address, length);
    return error;
}

int address_space_hold(struct address_space *aspace, uint64_t address, uint64_t length)
{
    if (address >= PAGER_MAX_SIZE || length > PAGER_MAX_SIZE - address)
        return -EFAULT;
    uint64_t end = length ? align_up(address + length, PAGER_PAGE_SIZE) : 0;
    int error = 0;
    pthread_mutex_lock(&aspace->lock);
    for (address = align_down(address, PAGER_PAGE_SIZE); !error && address < end;) {
        struct mapping *mapping = mapping_at(aspace, address);
        if (!mapping) {
            error = -EFAULT;
            break;
        }
        uint64_t part_end = min_u64(end, end_address(mapping));
        error =
            fault_moor(mapping, mapping_index(mapping, address), mapping_index(mapping, part_end));
        address = part_end;
    }
    pthread_mutex_unlock(&aspace->lock);
    return error;
}

void address_space_watch_pins(struct address_space *aspace, pin_probe *probe, void *context)
{
    aspace->pin_probe = probe;
    aspace->pin_context = context;
}

void address_space_watch_io(struct address_space *aspace, const struct io_probe *probe)
{
    aspace->io_probe = *probe;
}

void address_space_heal(struct address_space *aspace)
{
    pthread_mutex_lock(&aspace->lock);
    fault_heal(aspace, true);
    pthread_mutex_unlock(&aspace->lock);
}

void address_space_get_stats(struct address_space *aspace, struct address_space_stats *stats)
{
    *stats = (struct address_space_stats){aspace->mapping_count, aspace->read_faults,
                                          aspace->write_faults, aspace->refusals};
}

/* ---- The thread ---- */

/* Returns false if the userfaultfd is of no more use. */
static bool sleep_until_needed(struct address_space *aspace)
{
    struct pollfd events[] = {{aspace->uffd, POLLIN, 0}, {aspace->stop_event, POLLIN, 0}};
    uint64_t heal_time = aspace->heal_time;
    uint64_t due = heal_time && aspace->retry_time ? min_u64(heal_time, aspace->retry_time)
                                                   : heal_time | aspace->retry_time;
    int timeout = due ? (int)divide_up(due - min_u64(clock_now(), due), MILLISECOND) : -1;
    return poll(events, ARRAY_COUNT(events), timeout) < 0 || !(events[0].revents & ~POLLIN);
}

/* The threads that are woken simply fault again. */
static void retry_stores(struct address_space *aspace)
{
    if (!aspace->retry_time || clock_now() < aspace->retry_time)
        return;
    aspace->retry_time = 0;
    uffd_wake(aspace->uffd, aspace->retry_first,
              aspace->retry_last - aspace->retry_first + PAGER_PAGE_SIZE);
}

static void *serve(void *argument)
{
    struct address_space *aspace = argument;
    uint64_t spin_end = 0;
    uint64_t busy_end = 0;
    while (!aspace->stopping) {
        struct uffd_fault fault;
        retry_stores(aspace);
        int error = uffd_next_fault(aspace->uffd, &fault);
        bool heal = aspace->heal_time && clock_now() >= aspace->heal_time;
        if (!error || heal) {
            pthread_mutex_lock(&aspace->lock);
            if (heal)
                fault_heal(aspace, false);
            if (!error)
                fault_serve(aspace, &fault);
            pthread_mutex_unlock(&aspace->lock);
            spin_end = clock_now() + SPIN_TIME;
        } else if (error == -EAGAIN && clock_now() < spin_end && spin_end > busy_end) {
            sched_yield();
            if (clock_now() > spin_end + LONG_YIELD)
                busy_end = clock_now() + BUSY_TIME;
        } else if (error != -EAGAIN || !sleep_until_needed(aspace)) {
            break;
        }
    }
    return NULL;
}

static int start_thread(struct address_space *aspace)
{
    sigset_t all;
    sigset_t old;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &old);
    int error = -pthread_create(&aspace->thread, NULL, serve, aspace);
    pthread_sigmask(SIG_SETMASK, &old, NULL);
    return error;
}

static void free_aspace(struct address_space *aspace)
{
    if (aspace->stop_event >= 0)
        close(aspace->stop_event);
    close(aspace->uffd);
    intervals_clear(&aspace->poisoned);
    pthread_mutex_destroy(&aspace->lock);
    free(aspace);
}

int address_space_create(int uffd, struct address_space **result)
{
    if (host_page_size() != PAGER_PAGE_SIZE) {
        close(uffd);
        return -EOPNOTSUPP;
    }
    bool usable = uffd_is_genuine(uffd) && fcntl(uffd, F_SETFL, O_NONBLOCK) == 0;
    struct address_space *aspace = usable ? calloc(1, sizeof(*aspace)) : NULL;
    if (!aspace) {
        close(uffd);
        return usable ? -ENOMEM : -EINVAL;
    }
    pthread_mutex_init(&aspace->lock, NULL);
    aspace->uffd = uffd;
    aspace->stop_event = eventfd(0, EFD_CLOEXEC);
    int error = aspace->stop_event < 0 ? -errno : start_thread(aspace);
    if (error)
        free_aspace(aspace);
    else
        *result = aspace;
    return error;
}

void address_space_destroy(struct address_space *aspace)
{
    if (!aspace)
        return;
    aspace->stopping = true;
    (void)eventfd_write(aspace->stop_event, 1);
    pthread_join(aspace->thread, NULL);
    remove_mappings(aspace, 0, NO_END);
    free_aspace(aspace);
}
