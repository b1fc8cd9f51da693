#include "pager/core/client_pins.h"

#include "pager/base/cache.h"
#include "pager/core/client_io.h"
#include "pager/core/page.h"

/* Pins are counted only once all of them are taken, which is allowed at least one whole epoch. */
#define PINNING_EPOCHS 2

static uint64_t pages_pinned_by(const struct address_space *aspace)
{
    return aspace->pin_probe ? pages_up(aspace->pin_probe(aspace->pin_context)) : 0;
}

static bool keep_page(struct page *page)
{
    if (!cache_fits_unevictable(page->object->pager, 1))
        return false;
    page->client_pinned = true;
    cache_requeue(page, page->state);
    return true;
}

/* Keeps a mapping's exposed pages, or else its other watched ones. False if some did not fit. */
static bool keep_pages(const struct mapping *mapping, bool exposed, uint64_t *kept)
{
    FOR_PAGES (page, mapping->object, mapping->first, mapping->end) {
        if (page->exposed != exposed || !(page->exposed || page->watched))
            continue;
        if (!page->client_pinned && !keep_page(page))
            return false;
        ++*kept;
    }
    return true;
}

static void note_amount(struct mapping *mapping, uint64_t pinned)
{
    struct object *object = mapping->object;
    if (pinned && pinned != mapping->pinned) {
        uint64_t kept = 0;
        bool all = keep_pages(mapping, true, &kept) && keep_pages(mapping, false, &kept);
        if (pinned > mapping->pinned + kept && (!all || mapping->evicted))
            object->doubts.client_pins_lost = true;
    }
    mapping->pinned = pinned;
    if ((int)(current_epoch(object->pager) - mapping->evicted_epoch) >= PINNING_EPOCHS)
        mapping->evicted = false;
}

static void release_pages(struct object *object)
{
    FOR_PAGES (page, object, 0, NO_END) {
        if (!page->client_pinned)
            continue;
        page->client_pinned = false;
        cache_requeue(page, page->state);
    }
    object->doubts.stores_lost |= object->doubts.client_pins_lost;
    object->doubts.client_pins = object->doubts.client_pins_lost = object->doubts.client_pins_left =
        false;
}

void client_pins_refresh(struct object *object)
{
    const struct address_space *asked = NULL;
    uint64_t pinned = 0;
    bool any = object->doubts.client_pins_left;
    struct mapping *mapping;
    LIST_FOREACH (mapping, &object->mappings, by_object) {
        if (!mapping->writable)
            continue;
        if (mapping->aspace != asked)
            pinned = pages_pinned_by(mapping->aspace);
        asked = mapping->aspace;
        note_amount(mapping, pinned);
        any |= pinned > 0;
    }
    if (!any && !object->doubts.client_pins)
        return;

    /* Also when the last pin has just gone, as it may have been stored through since the check. */
    object->doubts.checks_outdated = true;
    if (any)
        object->doubts.client_pins = true;
    else
        release_pages(object);
}

/* The amount does not show a pin that has replaced another of its size. */
bool client_pins_keep(struct page *page)
{
    if (!page->object->doubts.client_pins || client_io_pin(page) != IO_PIN_LASTING)
        return false;
    bool kept = keep_page(page);
    page->object->doubts.client_pins_lost |= !kept;
    return kept;
}

/* What is pinned already is elsewhere, or in a mapping that this one is to replace. */
void client_pins_enter(struct mapping *mapping)
{
    if (!mapping->writable)
        return;
    mapping->pinned = pages_pinned_by(mapping->aspace);
    if (mapping->pinned)
        client_pins_refresh(mapping->object);
}

/* A pin outlasts the mapping that it was taken through, and then its end cannot be seen. */
void client_pins_leave(struct mapping *mapping)
{
    if (!mapping->writable || !pages_pinned_by(mapping->aspace))
        return;
    client_pins_refresh(mapping->object);
    FOR_PAGES (page, mapping->object, mapping->first, mapping->end)
        mapping->object->doubts.client_pins_left |= page->client_pinned;
}

void client_pins_note_eviction(struct object *object)
{
    struct mapping *mapping;
    LIST_FOREACH (mapping, &object->mappings, by_object) {
        mapping->evicted = true;
        mapping->evicted_epoch = current_epoch(object->pager);
    }
}

void client_pins_note_punch(struct object *object, uint64_t first, uint64_t end)
{
    client_pins_refresh(object);
    if (!object->doubts.client_pins)
        return;
    FOR_PAGES (page, object, first, end)
        object->doubts.client_pins_lost |= page->client_pinned;
}

void client_pins_forget(struct object *object)
{
    if (object->doubts.client_pins)
        release_pages(object);
}
