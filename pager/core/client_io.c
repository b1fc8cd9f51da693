#include "pager/core/client_io.h"

#include "pager/base/cache.h"
#include "pager/core/page.h"
#include "util/clock.h"

/* A look at a client costs more than checking a few pages again, so it waits for so many wants. */
#define WANTS_PER_LOOK 64
#define LOOKS_PER_CACHE 8

/* How long a spared page can keep a thread waiting for memory. */
#define PATIENCE (5 * SECOND)

static struct io_horizon ask_clients(struct object *object, bool look_again)
{
    struct io_horizon least = {UINT64_MAX, UINT64_MAX};
    const struct address_space *asked = NULL;
    const struct mapping *mapping;
    LIST_FOREACH (mapping, &object->mappings, by_object) {
        if (!mapping->writable || mapping->aspace == asked)
            continue;
        asked = mapping->aspace;
        const struct io_probe *probe = &asked->io_probe;
        struct io_horizon horizon = probe->horizon ? probe->horizon(probe->context, look_again)
                                                   : (struct io_horizon){0, UINT64_MAX};
        least.ended = min_u64(least.ended, horizon.ended);
        least.likely = min_u64(least.likely, horizon.likely);
    }
    return least;
}

struct io_horizon client_io_horizon(struct object *object)
{
    return ask_clients(object, false);
}

static void want_horizon(struct object *object, uint64_t wants)
{
    object->doubts.unasked += wants;
    if (object->doubts.unasked < WANTS_PER_LOOK)
        return;
    object->doubts.unasked = 0;
    ask_clients(object, true);
}

/* The user pager's clock may be gone once its object is detached. */
static uint64_t time_now(const struct object *object)
{
    return object->detached ? 0 : cache_now(object->pager);
}

void client_io_note_protected(struct object *object, uint64_t first, uint64_t end)
{
    uint64_t now = time_now(object);
    FOR_PAGES (page, object, first, end)
        page->protected_at = now;
    /* A long run is a stream's: no sync is about to check it, but it soon fills a small cache. */
    uint64_t count = end - first;
    uint64_t share = count * WANTS_PER_LOOK * LOOKS_PER_CACHE / object->pager->capacity;
    want_horizon(object, 1 + share);
}

static void set_spared(struct page *page, bool spared)
{
    if (page->spared == spared)
        return;
    page->spared = spared;
    cache_requeue(page, page->state);
}

bool client_io_has_ended(struct page *page, const struct io_horizon *horizon)
{
    if (page->spared && page->protected_at < horizon->likely && client_io_pin(page) == IO_PIN_NONE)
        set_spared(page, false);
    if (page->protected_at < horizon->ended)
        return true;
    want_horizon(page->object, 1);
    return false;
}

enum io_pin client_io_pin(const struct page *page)
{
    enum io_pin strongest = IO_PIN_NONE;
    const struct mapping *mapping;
    LIST_FOREACH (mapping, &page->object->mappings, by_object) {
        const struct io_probe *probe = &mapping->aspace->io_probe;
        if (!mapping->writable || !probe->pin_at || page->index < mapping->first ||
            page->index >= mapping->end)
            continue;
        enum io_pin pin = probe->pin_at(probe->context, mapping_address(mapping, page->index));
        strongest = pin > strongest ? pin : strongest;
    }
    return strongest;
}

bool client_io_lets_go(struct page *page, const struct io_horizon *horizon)
{
    struct object *object = page->object;
    if (page->protected_at < horizon->ended || object->detached)
        return true;
    enum io_pin pin = page->protected_at < horizon->likely ? client_io_pin(page) : IO_PIN_IN_FLIGHT;
    if (pin == IO_PIN_NONE || pin == IO_PIN_LASTING) /* that is client_pins.c's */
        return true;
    /* Spared pages go in the order they came, so a long read keeps the part that it has reached. */
    if (pin == IO_PIN_POSSIBLE && page->spared)
        return true;
    /* A later time only asks for more, and the wait must not count from before anyone looked. */
    if (!page->spared && pin == IO_PIN_IN_FLIGHT)
        page->protected_at = time_now(object);
    want_horizon(object, WANTS_PER_LOOK);
    /* Once a sync is bound to fail, there is nothing to gain by waiting. */
    if (page->spared &&
        (object->doubts.stores_lost || time_now(object) >= page->protected_at + PATIENCE)) {
        object->doubts.stores_lost = object->doubts.evicted_in_doubt = true;
        return true;
    }
    set_spared(page, true);
    return false;
}
