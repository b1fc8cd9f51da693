#include "journal/core/update.h"

#include "journal/core/checkpoint.h"
#include "journal/core/state.h"
#include "journal/core/stock.h"
#include "util/invariant.h"
#include "util/macros.h"

#include <string.h>

#define PACKING_SLACK 64

int update_open(struct journal *journal, enum journal_claim claim, struct journal_update **result)
{
    struct journal_update *update = &journal->update;
    int rc = journal_writable(journal);

    if (rc)
        return rc;
    pthread_mutex_lock(&update->lock);
    INVARIANT(update->changes.bytes == 0); /* the last one was applied or dropped whole */
    update->claim = claim;
    update->totals = journal->space.totals;
    update->growth = 0;
    update->removed = 0;
    update->charge = CHARGE_FOR_CLEANER;
    update->error = 0;
    update->read.length = 0;
    *result = update;
    return 0;
}

int journal_begin(struct journal *journal, enum journal_claim claim, struct journal_update **update)
{
    int rc = journal_writable(journal);
    int stocked;

    if (rc == 0)
        rc = checkpoint_throttle(journal);
    if (rc)
        return rc;
    stocked = stock_prepare(journal);
    rc = stocked < 0 && !journal->failure ? stocked : update_open(journal, claim, update);
    /* If the cleaner is stuck, this may be the delete that helps, so it can use the cushion. */
    if (rc == 0 && (stocked == 0 || claim != JOURNAL_REPLACE))
        (*update)->charge = CHARGE_ORDINARY;
    return rc;
}

/* As journal_get, for the lengths alone. `earlier` is the update's own change, or NULL. */
static int find_old(struct journal_update *update, const struct entry *earlier,
                    struct journal_row *old)
{
    const struct journal_key *key = &old->key;

    if (earlier) {
        old->length = earlier->length;
        old->packed = earlier->packed;
        return earlier->deleted ? -ENOENT : 0;
    }
    if (update->read.length && key_order(key, &update->read) == 0) {
        if (update->read_absent)
            return -ENOENT;
        old->length = update->read_length;
        old->packed = update->read_packed;
        return 0;
    }
    return journal_get(update->journal, NULL, old);
}

/* Counts `entry` in place of the old row, if `had` one. `row` is that, and is overwritten. */
static void count_change(struct journal_update *update, struct journal_row *row, bool had,
                         const struct entry *entry)
{
    const struct superblock *super = &update->journal->volume.super;
    uint64_t before = had ? row_price(super, row) : 0;
    uint64_t after;

    if (before)
        update->growth -= (int64_t)row_size(row);
    row->length = entry->length;
    row->packed = entry->packed;
    after = entry->deleted ? 0 : row_price(super, row);
    if (after)
        update->growth += (int64_t)row_size(row);
    update->totals.row_bytes += after - min_u64(update->totals.row_bytes, before);
    update->removed += before - min_u64(before, after);
}

int update_store(struct journal_update *update, const struct journal_key *key, const void *value,
                 size_t length)
{
    struct entry *earlier = overlay_find(&update->changes, key->bytes, key->length);
    struct journal_row old = {.key = *key};
    int found = find_old(update, earlier, &old);
    struct entry *entry;

    /* A damaged row of a flat index can be replaced or deleted like any other. */
    if (found && found != -ENOENT && (found != -EBADMSG || update->journal->archived))
        return update->error = found;
    if (found == -ENOENT && !value)
        return 0;
    if (earlier && found == 0 && value && length == old.length) {
        overlay_rewrite(&update->changes, earlier, value, packed_length(value, length));
        count_change(update, &old, true, earlier);
        return 0;
    }
    entry = entry_new(&(struct journal_change){key->bytes, key->length, value, length});
    if (!entry)
        return update->error = -ENOMEM;
    entry->shadows = earlier ? earlier->shadows : found != -ENOENT;
    overlay_replace(&update->changes, entry);
    count_change(update, &old, found == 0 || (found == -EBADMSG && old.length), entry);
    return 0;
}

static bool is_user_key(const struct journal_key *key)
{
    return key->length > 0 && key->length <= JOURNAL_KEY_MAX &&
           key->bytes[0] >= JOURNAL_FIRST_USER_KEY;
}

int journal_put(struct journal_update *update, const struct journal_key *key, const void *value,
                size_t length)
{
    if (!is_user_key(key) || length > JOURNAL_VALUE_MAX)
        return -EINVAL;
    return update_store(update, key, length ? value : "", length);
}

void update_note_absent(struct journal_update *update, const struct journal_key *key)
{
    INVARIANT(journal_get(update->journal, update, &(struct journal_row){.key = *key}) != 0);
    update->read = *key;
    update->read_absent = true;
}

int journal_insert(struct journal_update *update, const struct journal_key *key, const void *value,
                   size_t length)
{
    update_note_absent(update, key);
    return journal_put(update, key, value, length);
}

int journal_delete(struct journal_update *update, const struct journal_key *key)
{
    return is_user_key(key) ? update_store(update, key, NULL, 0) : -EINVAL;
}

void journal_tighten(struct journal_update *update)
{
    if (update->claim == JOURNAL_REPLACE)
        update->claim = JOURNAL_SPLIT;
}

int update_store_usage(struct journal_update *update, uint64_t segment, const struct usage *usage)
{
    uint8_t value[USAGE_ROW_SIZE];
    struct journal_key key;

    own_numbered_key(&key, OWN_SEGMENT, segment);
    usage_encode(usage, value);
    return usage->live ? update_store(update, &key, value, sizeof(value))
                       : update_store(update, &key, NULL, 0);
}

/* What an entry of the segments' table says. A deletion is a segment with nothing live. */
static struct usage entry_usage(const struct entry *entry)
{
    struct usage usage;

    if (usage_decode(entry->bytes + entry->key_length, entry->length, &usage))
        return (struct usage){0};
    return usage;
}

int update_account(struct journal_update *update, uint64_t address, int blocks)
{
    uint64_t segment = segment_of(&update->journal->volume, address);
    const struct entry *changed;
    struct journal_key key;
    struct usage usage;
    int rc;

    if (blocks == 0)
        return 0;
    own_numbered_key(&key, OWN_SEGMENT, segment);
    rc = segments_usage(&update->journal->segments, segment, &usage);
    changed = overlay_find(&update->changes, key.bytes, key.length);
    if (changed)
        usage = entry_usage(changed);
    if (rc || (blocks < 0 && usage.live < (uint32_t)-blocks)) {
        /* The checker counts again when it has done. */
        return update->journal->repair ? 0 : (update->error = -EBADMSG);
    }
    usage.live += (uint32_t)blocks;
    update->totals.live += (uint64_t)(int64_t)blocks;
    if (blocks > 0)
        usage.stamp = update->totals.clock;
    return update_store_usage(update, segment, &usage);
}

int journal_hold(struct journal_update *update, int64_t pages)
{
    uint64_t held = update->totals.held;

    if (pages > 0 && (uint64_t)pages > SEGMENTS_MAX * SEGMENT_BLOCKS_MAX - held)
        return -ENOSPC;
    /* Too low a count is damage, which must not stop a delete. */
    update->totals.held =
        pages < 0 ? held - min_u64(held, -(uint64_t)pages) : held + (uint64_t)pages;
    return 0;
}

static int store_totals(struct journal_update *update)
{
    uint8_t key = OWN_TOTALS;
    uint8_t value[TOTALS_ROW_SIZE];
    struct entry *entry;

    if (memcmp(&update->totals, &update->journal->space.totals, sizeof(update->totals)) == 0)
        return 0;
    totals_encode(&update->totals, value);
    entry = entry_new(&(struct journal_change){&key, 1, value, sizeof(value)});
    if (!entry)
        return -ENOMEM;
    overlay_replace(&update->changes, entry);
    return 0;
}

static void follow_segments(struct journal_update *update, uint64_t update_number)
{
    struct journal_key key;

    own_key(&key, OWN_SEGMENT);
    for (const struct entry *entry = overlay_seek(&update->changes, &key, false);
         entry && entry->bytes[0] == OWN_SEGMENT; entry = overlay_next(entry)) {
        uint64_t segment = own_key_number(entry->bytes, entry->key_length);
        struct usage usage = entry_usage(entry);

        segments_set_usage(&update->journal->segments, segment, &usage, update_number);
    }
}

/*
 * The segments are told the update's number before any record can have it, so a segment that it
 * drains waits for the commit that makes that durable (J4).
 */
static void apply(struct journal_update *update)
{
    struct journal *journal = update->journal;
    struct rows *rows = &journal->rows;
    uint64_t charged = update->changes.price;

    pthread_mutex_lock(&rows->apply_lock);
    follow_segments(update, rows->applied + 1);
    charged += rows->active.price;
    rows_apply(rows, &update->changes);
    stock_refund(journal, charged - rows->active.price);
    pthread_mutex_unlock(&rows->apply_lock);
    if (journal->archived)
        journal->archive.removed += update->removed;
    counter_add(&journal->counters.updates, 1);
}

/* A few bytes that pack less well are no growth, or a full volume could refuse a chmod. */
static int64_t growth_of(const struct journal_update *update)
{
    int64_t priced = (int64_t)(update->totals.row_bytes - update->journal->space.totals.row_bytes);

    return priced - PACKING_SLACK > update->growth && priced > PACKING_SLACK ? priced
                                                                             : update->growth;
}

static int admit(struct journal_update *update)
{
    int rc = stock_charge(update);

    if (rc)
        return rc;
    rc = space_admit(update->journal, update->claim, &update->totals, growth_of(update));
    if (rc)
        stock_refund(update->journal, update->changes.price);
    return rc;
}

static void update_close(struct journal_update *update)
{
    overlay_clear(&update->changes);
    pthread_mutex_unlock(&update->lock);
}

int journal_end(struct journal_update *update)
{
    struct journal *journal = update->journal;
    int rc = update->error ? update->error : journal_writable(journal);

    if (rc == 0)
        rc = store_totals(update);
    if (rc == 0 && update->changes.bytes)
        rc = admit(update);
    if (rc == 0 && update->changes.bytes)
        apply(update);
    update_close(update);
    checkpoint_nudge(journal);
    return rc;
}

void journal_abort(struct journal_update *update)
{
    stock_forget(update->journal);
    update_close(update);
}
