#include "pager/core/client_pins.h"

#include "pager/base/cache.h"
#include "pager/base/object.h"
#include "pager/core/client_io.h"
#include "pager/core/page.h"

/* Pins are counted only once all of them are taken, which is allowed at least one whole epoch. */
#define PINNING_EPOCHS 2

/* Times by which an answer must be complete. */
#define AS_KNOWN 0
#define NOW UINT64_MAX

static uint64_t pages_pinned_by(const struct address_space *aspace)
{
    return aspace->pin_probe ? pages_up(aspace->pin_probe(aspace->pin_context)) : 0;
}

/* An address space is destroyed when its process ends or calls exec, which a look would wait for.
 */
static uint64_t uncounted_pages(const struct mapping *mapping, uint64_t since)
{
    const struct io_probe *probe = &mapping->aspace->io_probe;
    if (!probe->uncounted || mapping->aspace->stopping)
        return 0;
    uint64_t end = mapping_address(mapping, mapping->end);
    return pages_up(probe->uncounted(probe->context, mapping->address, end, since));
}

/* The last time at which a page of a range could be pinned. */
static uint64_t last_writable(struct object *object, uint64_t first, uint64_t end)
{
    uint64_t last = AS_KNOWN;
    FOR_PAGES (page, object, first, end) {
        if (page->exposed || page->client_pinned)
            return NOW;
        if (page->watched)
            last = max_u64(last, page->protected_at);
    }
    return last;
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

static void note_amount(struct mapping *mapping, uint64_t counted, uint64_t uncounted)
{
    struct object *object = mapping->object;
    uint64_t pinned = max_u64(counted, uncounted);
    if (uncounted > mapping->pinned && object->doubts.evicted_in_doubt)
        object->doubts.client_pins_lost = true;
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
    object->doubts.client_pins_cut = 0;
}

static void refresh(struct object *object, uint64_t since)
{
    const struct address_space *asked = NULL;
    uint64_t counted = 0;
    bool any = object->doubts.client_pins_left;
    /* A fixed time lets one look at a client serve all of its mappings. */
    if (since == NOW && !object->detached)
        since = cache_now(object->pager);
    struct mapping *mapping;
    LIST_FOREACH (mapping, &object->mappings, by_object) {
        if (!mapping->writable)
            continue;
        if (!asked || mapping->aspace != asked)
            counted = pages_pinned_by(mapping->aspace);
        asked = mapping->aspace;
        note_amount(mapping, counted, uncounted_pages(mapping, since));
        any |= mapping->pinned > 0;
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

void client_pins_refresh(struct object *object)
{
    refresh(object, AS_KNOWN);
}

void client_pins_refresh_fully(struct object *object)
{
    refresh(object, NOW);
}

bool client_pins_are_possible(const struct object *object)
{
    return object->doubts.client_pins || !TAILQ_EMPTY(&object->doubts.suspects[false]) ||
           !TAILQ_EMPTY(&object->doubts.suspects[true]);
}

bool vmo_has_client_pins(struct vmo *vmo)
{
    struct object *object = vmo->object;
    object_lock(object);
    if (client_pins_are_possible(object) || last_writable(object, 0, NO_END) != AS_KNOWN)
        refresh(object, NOW);
    bool pinned = object->doubts.client_pins;
    object_unlock(object);
    return pinned;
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

/* Keeps the pages of a range that are known to be pinned. Returns the first kept one, or NULL. */
static const struct page *keep_known(struct object *object, uint64_t first, uint64_t end)
{
    const struct page *found = NULL;
    FOR_PAGES (page, object, first, end) {
        if (!page->client_pinned && (page->exposed || page->watched))
            client_pins_keep(page);
        if (!found && page->client_pinned)
            found = page;
    }
    return found;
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
    struct object *object = mapping->object;
    if (!mapping->writable)
        return;
    uint64_t since = last_writable(object, mapping->first, mapping->end);
    if (!pages_pinned_by(mapping->aspace) && !uncounted_pages(mapping, since))
        return;
    refresh(object, since);
    object->doubts.client_pins_left |= keep_known(object, mapping->first, mapping->end) != NULL;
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
    refresh(object, last_writable(object, first, end));
    if (object->doubts.client_pins && keep_known(object, first, end))
        object->doubts.client_pins_lost = true;
}

void client_pins_note_shrink(struct object *object, uint64_t new_end)
{
    uint64_t since = last_writable(object, new_end, NO_END);
    if (since == AS_KNOWN)
        return;
    refresh(object, since);
    /* The stream has not grown over an earlier cut, so this one is lower. */
    const struct page *pinned = keep_known(object, new_end, NO_END);
    if (pinned)
        object->doubts.client_pins_cut = pinned->index + 1;
}

void client_pins_note_growth(struct object *object)
{
    if (!object->doubts.client_pins_cut || stream_end(object) < object->doubts.client_pins_cut)
        return;
    refresh(object, NOW);
    object->doubts.client_pins_lost |= object->doubts.client_pins;
    object->doubts.client_pins_cut = 0;
}

void client_pins_forget(struct object *object)
{
    if (object->doubts.client_pins)
        release_pages(object);
}
