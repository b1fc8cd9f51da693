/*
 * Three kinds of page may differ from what their state says:
 *
 *   ahead      Dirty, because a sequential writer seemed about to reach it. If it has not changed
 *              by the next flush, it is cleaned without being written.
 *   watched    Clean, but lately writable. Direct I/O that pinned it then is not stopped by write
 *              protection. Every sync checks it until that I/O is known to have ended
 *              (client_io.h), and the first after that. So a sync costs what was written, not the
 *              size. For pins that last, see client_pins.h. In case of a pin that nothing shows,
 *              it is checked once more, after WATCH_EPOCHS or before eviction.
 *   untrapped  Always writable, and checked at every flush.
 *
 * The kernel's dirty bits are in another process's page tables, and I/O to pinned memory goes round
 * those. So the only evidence of such a store is the bytes: a page has changed if they no longer
 * match the fingerprint of what the user pager was given. Every doubt is settled towards Dirty,
 * since a needless write costs only time.
 */
#include "pager/core/stores.h"

#include "pager/base/cache.h"
#include "pager/base/object.h"
#include "pager/core/charge.h"
#include "pager/core/client_io.h"
#include "pager/core/client_pins.h"
#include "pager/core/mappings.h"
#include "pager/core/memfd.h"
#include "pager/core/page.h"
#include "pager/mapping.h"
#include "util/hash.h"

#include <string.h>

#define WATCH_EPOCHS 4 /* at least 30 seconds */
#define LONGEST_WALK 4096

/* ---- Fingerprints ---- */

struct fingerprint fingerprint_of(const void *page_bytes)
{
    XXH128_hash_t hash = XXH3_128bits(page_bytes, PAGER_PAGE_SIZE);
    return (struct fingerprint){hash.low64, hash.high64};
}

static struct fingerprint zeros_print;

static void hash_zeros(void)
{
    static const char zeros[PAGER_PAGE_SIZE];
    zeros_print = fingerprint_of(zeros);
}

struct fingerprint fingerprint_of_zeros(void)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, hash_zeros);
    return zeros_print;
}

static int take_print(const struct page *page, struct fingerprint *print)
{
    char bytes[PAGER_PAGE_SIZE];
    int error = memfd_read(page->object, bytes, to_bytes(page->index), sizeof(bytes));
    if (!error)
        *print = fingerprint_of(bytes);
    return error;
}

/* A page that cannot be read counts as changed. */
static bool has_changed(const struct page *page)
{
    struct fingerprint print;
    return take_print(page, &print) || print.low != page->print.low ||
           print.high != page->print.high;
}

static bool is_watched(const struct page *page)
{
    return page->watched || page->untrapped;
}

void stores_accept(struct page *page)
{
    if (is_watched(page))
        (void)take_print(page, &page->print);
}

/* A watched page keeps its old fingerprint: a new one would hide a store that is not yet found. */
int stores_take_fingerprint(struct page *page)
{
    if (is_watched(page) || page->state == PAGE_DIRTY)
        return 0;
    if (!page->unallocated)
        return take_print(page, &page->print);
    page->print = fingerprint_of_zeros();
    return 0;
}

int stores_note_before_guess(struct object *object, uint64_t first, uint64_t end)
{
    FOR_PAGES (page, object, first, end) {
        uint64_t run_end;
        page->was_zero = intervals_get(&object->slots.zeros, page->index, &run_end);
        int error = stores_take_fingerprint(page);
        if (error)
            return error;
    }
    return 0;
}

/* ---- Writeback ---- */

static void protect_run(struct object *object, uint64_t first, uint64_t end)
{
    if (first == end)
        return;
    mappings_protect(object, first, end);
    client_io_note_protected(object, first, end);
}

static void protect_pages(struct object *object, uint64_t first, uint64_t end, bool only_ahead)
{
    if (!is_shared(object))
        return;
    uint64_t run_first = 0;
    uint64_t run_end = 0;
    FOR_DIRTY_PAGES (page, object, first, end) {
        if (!page->exposed || (only_ahead && !page->ahead) || untrapped_stays_writable(page))
            continue;
        if (page->index != run_end) {
            protect_run(object, run_first, run_end);
            run_first = page->index;
        }
        run_end = page->index + 1;
        page->exposed = false;
        page->watched = true;
    }
    protect_run(object, run_first, run_end);
}

void stores_protect(struct object *object, uint64_t first, uint64_t end)
{
    protect_pages(object, first, end, false);
}

/*
 * Fingerprints a page, of which [offset, offset + length) has just been copied to `to`. The copy
 * and the fingerprint must come from one read, or a store between two would be in the fingerprint
 * alone, and never be written. So a page that was copied in part is read whole, and copied again.
 */
static int print_copy(struct page *page, char *to, uint64_t offset, size_t length)
{
    uint64_t start = to_bytes(page->index);
    if (start >= offset && start + PAGER_PAGE_SIZE <= offset + length) {
        page->print = fingerprint_of(to + (start - offset));
        return 0;
    }
    char bytes[PAGER_PAGE_SIZE];
    int error = memfd_read(page->object, bytes, start, sizeof(bytes));
    if (error)
        return error;
    uint64_t from = max_u64(start, offset);
    memcpy(to + (from - offset), bytes + (from - start),
           min_u64(start + PAGER_PAGE_SIZE, offset + length) - from);
    page->print = fingerprint_of(bytes);
    return 0;
}

int stores_copy(struct object *object, char *to, uint64_t offset, size_t length)
{
    int error = memfd_read(object, to, offset, length);
    FOR_DIRTY_PAGES (page, object, pages_down(offset), pages_up(offset + length)) {
        if (error || page->state != PAGE_AWAITING_CLEAN || page->copied)
            continue;
        if (is_watched(page))
            error = print_copy(page, to, offset, length);
        page->copied = !error;
    }
    return error;
}

/* ---- Checking ---- */

int stores_check(struct page *page)
{
    struct object *object = page->object;
    /* What is not yet copied will be copied with the store in it. */
    if (page->state == PAGE_DIRTY || (page->state == PAGE_AWAITING_CLEAN && !page->copied) ||
        !has_changed(page))
        return 0;
    int error = pages_dirty(object, page->index, page->index + 1, CHARGE_NONE);
    if (error)
        return error;
    /* The store has happened, and cannot be refused: the page is Dirty even if nothing pays. */
    page->charge = (uint8_t)charge_afterwards(object, page->index);
    page->unallocated = false;
    object->modified = true;
    return 0;
}

bool stores_confirm_clean(struct page *page)
{
    if (stores_check(page) == 0)
        return page->state == PAGE_CLEAN;
    cache_touch(page);
    return false;
}

/* Takes back a guess if the page has not changed. It is protected, or else untrapped. */
static void settle_guess(struct page *page)
{
    struct object *object = page->object;
    uint64_t index = page->index;
    page->ahead = false;
    if (has_changed(page)) {
        object->modified = true;
        return;
    }
    /* Its dirty zero is still to be written. If that cannot be put back, the page stays Dirty. */
    if (page->was_zero && intervals_set(&object->slots.zeros, index, index + 1, ZERO_DIRTY))
        return;
    if (page->was_reserved && object->writers && !reservation_at(object, index).purpose &&
        reservation_set(object, index, index + 1, PURPOSE_ONCE, page->charge) == 0)
        page->charge = CHARGE_NONE;
    page_set_state(page, PAGE_CLEAN);
}

static int check_dirty_pages(struct object *object, uint64_t first, uint64_t end)
{
    int error = 0;
    /* Protect first, or a store could land after the comparison, in a page that is then Clean. */
    protect_pages(object, first, end, true);
    FOR_DIRTY_PAGES (page, object, first, end) {
        if (page->ahead)
            settle_guess(page);
        else if (page->watched && !error)
            error = stores_check(page);
    }
    return error;
}

/* Checks a suspect, which leaves its place in its list: Dirty, `checked`, cleared, or fresh again.
 */
static int check_suspect(struct page *page, const struct io_horizon *horizon, bool clear)
{
    int error = stores_check(page);
    if (error || page->state != PAGE_CLEAN)
        return error;
    if (page->checked || client_io_has_ended(page, horizon))
        page_acquit(page, clear);
    else
        page_suspect(page);
    return 0;
}

static int check_fresh_suspects_in(struct object *object, uint64_t first, uint64_t end)
{
    struct io_horizon horizon = client_io_horizon(object);
    FOR_PAGES (page, object, first, end) {
        bool fresh = page->state == PAGE_CLEAN && page->watched && !page->checked;
        int error = fresh ? check_suspect(page, &horizon, false) : 0;
        if (error)
            return error;
    }
    return 0;
}

/*
 * Checks the fresh suspects of a range or, if the range is too long to walk, all of them. It drops
 * the lock between batches. Pages join the list only at its end, so the count reaches them all.
 */
static int check_fresh_suspects(struct object *object, uint64_t first, uint64_t end)
{
    if (end - first <= LONGEST_WALK && (first > 0 || end < stream_end(object)))
        return check_fresh_suspects_in(object, first, end);
    struct io_horizon horizon = client_io_horizon(object);
    int error = 0;
    struct page *page;
    for (uint64_t left = object->doubts.fresh;
         left > 0 && !error && (page = TAILQ_FIRST(&object->doubts.suspects[false])); left--) {
        error = check_suspect(page, &horizon, false);
        if (left % PAGER_BATCH_PAGES == 0) {
            object_yield(object);
            horizon = client_io_horizon(object);
        }
    }
    return error;
}

/* It drops the lock between batches. */
static int clear_old_suspects(struct object *object)
{
    struct io_horizon horizon = client_io_horizon(object);
    unsigned now = current_epoch(object->pager);
    int error = 0;
    size_t count = 0;
    for (size_t list = 0; list < ARRAY_COUNT(object->doubts.suspects); list++) {
        struct page *page;
        while (!error && (page = TAILQ_FIRST(&object->doubts.suspects[list])) &&
               (int)(now - page->suspected_epoch) >= WATCH_EPOCHS) {
            error = check_suspect(page, &horizon, true);
            if (++count % PAGER_BATCH_PAGES == 0) {
                object_yield(object);
                horizon = client_io_horizon(object);
            }
        }
    }
    return error;
}

static int clear_all_suspects(struct object *object)
{
    const struct io_horizon all = {UINT64_MAX, UINT64_MAX};
    int error = 0;
    for (size_t list = 0; list < ARRAY_COUNT(object->doubts.suspects); list++) {
        struct page *page;
        while (!error && (page = TAILQ_FIRST(&object->doubts.suspects[list])))
            error = check_suspect(page, &all, true);
    }
    return error;
}

/*
 * A timed flush promises nothing of I/O in flight, so it leaves young suspects alone. A sync must
 * look now. So must a flush while a client has lasting pins, which it may store through at any
 * time.
 */
static int check_suspects(struct object *object, uint64_t first, uint64_t end, bool sync)
{
    /* A sync that is to fail must know whether the loss goes on. */
    if (sync && (object->doubts.client_pins_lost || object->doubts.evicted_in_doubt))
        client_pins_refresh_fully(object);
    else if (client_pins_are_possible(object))
        client_pins_refresh(object);
    while (object->doubts.checks_outdated && !TAILQ_EMPTY(&object->doubts.suspects[true]))
        page_suspect(TAILQ_FIRST(&object->doubts.suspects[true]));
    object->doubts.checks_outdated = false;
    if (!sync && !object->doubts.client_pins)
        return clear_old_suspects(object);
    return check_fresh_suspects(object, first, end);
}

int stores_settle(struct object *object)
{
    client_pins_forget(object);
    int error = check_dirty_pages(object, 0, NO_END);
    if (!error)
        error = clear_all_suspects(object);
    if (error)
        return error;
    FOR_DIRTY_PAGES (page, object, 0, NO_END)
        page->watched = page->exposed = false;
    return 0;
}

/* No sync may vouch for stores that cannot be found. A loss that has ended is reported once. */
static int vouch(struct object *object, uint64_t end)
{
    bool unloaded = object->writers && object->untrapped.unloaded &&
                    object->untrapped.ready < min_u64(end, stream_end(object));
    bool lost = unloaded || object->doubts.stores_lost || object->doubts.client_pins_lost;
    object->doubts.stores_lost = object->doubts.evicted_in_doubt = false;
    return lost ? -EIO : 0;
}

static int collect(struct object *object, uint64_t first, uint64_t end, bool sync)
{
    int error = object->writers ? untrapped_scan(object, first, end) : 0;
    if (error || !is_shared(object))
        return error;
    error = check_suspects(object, first, end, sync);
    struct page *page;
    while (!error && (page = dirty_page_from(object, first)) && page->index < end) {
        first = min_u64(page->index + PAGER_BATCH_PAGES, end);
        error = check_dirty_pages(object, page->index, first);
        object_yield(object);
    }
    return error;
}

int vmo_collect_stores(struct vmo *vmo, uint64_t offset, uint64_t length, bool sync)
{
    struct access access;
    access_begin(&access, vmo->object);
    int error = check_whole(vmo, offset, length);
    if (!error)
        error = collect(vmo->object, pages_down(offset), pages_up(offset + length), sync);
    if (!error && sync)
        error = vouch(vmo->object, pages_up(offset + length));
    access_end(&access);
    return error;
}
