#include "journal/index/overlay.h"

#include <stdlib.h>
#include <string.h>

#define MALLOC_OVERHEAD 16

static int entry_compare(const struct entry *a, const struct entry *b)
{
    return key_compare(a->bytes, a->key_length, b->bytes, b->key_length);
}

/* NOLINTNEXTLINE: the library's code */
RB_GENERATE_INTERNAL(entry_tree, entry, node, entry_compare, __attribute__((unused)) static)

static size_t entry_memory(const struct entry *entry)
{
    return sizeof(*entry) + entry->key_length + entry->length + MALLOC_OVERHEAD;
}

struct entry *entry_new(const struct journal_change *change)
{
    struct entry *entry = malloc(sizeof(*entry) + change->key_length + change->length);

    if (!entry)
        return NULL;
    *entry = (struct entry){
        .length = (uint32_t)change->length,
        .packed = (uint32_t)packed_length(change->value, change->length),
        .key_length = (uint16_t)change->key_length,
        .deleted = !change->value,
        .shadows = true,
    };
    memcpy(entry->bytes, change->key, change->key_length);
    if (change->value)
        memcpy(entry->bytes + change->key_length, change->value, change->length);
    return entry;
}

struct journal_change entry_change(const struct entry *entry)
{
    return (struct journal_change){
        .key = entry->bytes,
        .key_length = entry->key_length,
        .value = entry->deleted ? NULL : entry->bytes + entry->key_length,
        .length = entry->length,
    };
}

void overlay_rewrite(struct overlay *overlay, struct entry *entry, const void *value, size_t packed)
{
    overlay->price -= entry_price(entry);
    memcpy(entry->bytes + entry->key_length, value, entry->length);
    entry->packed = (uint32_t)packed;
    overlay->price += entry_price(entry);
}

struct entry *overlay_find(const struct overlay *overlay, const uint8_t *key, size_t length)
{
    struct entry *entry = RB_ROOT(&overlay->tree);

    while (entry) {
        int order = key_compare(key, length, entry->bytes, entry->key_length);

        if (order == 0)
            break;
        entry = order < 0 ? RB_LEFT(entry, node) : RB_RIGHT(entry, node);
    }
    return entry;
}

struct entry *overlay_seek(const struct overlay *overlay, const struct journal_key *key, bool after)
{
    struct entry *entry = RB_ROOT(&overlay->tree);
    struct entry *best = NULL;

    while (entry) {
        int order = key_compare(key->bytes, key->length, entry->bytes, entry->key_length);

        if (order == 0 && !after)
            return entry;
        if (order < 0)
            best = entry;
        entry = order < 0 ? RB_LEFT(entry, node) : RB_RIGHT(entry, node);
    }
    return best;
}

struct entry *overlay_first(const struct overlay *overlay)
{
    return RB_MIN(entry_tree, (struct entry_tree *)&overlay->tree);
}

struct entry *overlay_next(const struct entry *entry)
{
    return RB_NEXT(entry_tree, NULL, (struct entry *)entry);
}

struct entry *overlay_insert(struct overlay *overlay, struct entry *entry)
{
    struct entry *old = RB_INSERT(entry_tree, &overlay->tree, entry);

    if (!old) {
        overlay->bytes += entry_memory(entry);
        overlay->price += entry_price(entry);
    }
    return old;
}

void overlay_remove(struct overlay *overlay, struct entry *entry)
{
    RB_REMOVE(entry_tree, &overlay->tree, entry);
    overlay->bytes -= entry_memory(entry);
    overlay->price -= entry_price(entry);
}

void overlay_replace(struct overlay *overlay, struct entry *entry)
{
    struct entry *old = overlay_insert(overlay, entry);

    if (old) {
        overlay_remove(overlay, old);
        overlay_insert(overlay, entry);
        free(old);
    }
}

/* Turns left children up until there are none, which needs neither a stack nor rebalancing. */
struct entry *overlay_take(struct overlay *overlay)
{
    struct entry *entry = RB_ROOT(&overlay->tree);

    if (!entry)
        return NULL;
    for (struct entry *left; (left = RB_LEFT(entry, node)); entry = left) {
        RB_LEFT(entry, node) = RB_RIGHT(left, node);
        RB_RIGHT(left, node) = entry;
    }
    RB_ROOT(&overlay->tree) = RB_RIGHT(entry, node);
    overlay->bytes -= entry_memory(entry);
    overlay->price -= entry_price(entry);
    return entry;
}

void overlay_clear(struct overlay *overlay)
{
    for (struct entry *entry; (entry = overlay_take(overlay));)
        free(entry);
}
