#include "journal/txn.h"

#include "journal/checkpoint.h"
#include "journal/internal.h"
#include "util/macros.h"

#include <string.h>

int txn_open(struct journal *journal, enum journal_claim claim, struct journal_txn **result)
{
    struct journal_txn *txn = &journal->txn;
    int rc = journal_writable(journal);

    if (rc)
        return rc;
    pthread_mutex_lock(&txn->lock);
    txn->claim = claim;
    txn->totals = journal->space.totals;
    txn->error = 0;
    txn->read.length = 0;
    *result = txn;
    return 0;
}

int journal_begin(struct journal *journal, enum journal_claim claim, struct journal_txn **txn)
{
    int rc = journal_writable(journal);

    if (rc == 0)
        rc = checkpoint_throttle(journal);
    return rc ? rc : txn_open(journal, claim, txn);
}

/* As journal_get, for the length alone. `earlier` is the transaction's own change, or NULL. */
static int find_old(struct journal_txn *txn, const struct entry *earlier,
                    const struct journal_key *key, size_t *length)
{
    struct journal_row old;
    int rc;

    if (earlier) {
        *length = earlier->length;
        return earlier->deleted ? -ENOENT : 0;
    }
    if (txn->read.length &&
        key_compare(key->bytes, key->length, txn->read.bytes, txn->read.length) == 0) {
        *length = txn->read_length;
        return 0;
    }
    old = (struct journal_row){.key = *key};
    rc = journal_get(txn->journal, NULL, &old);
    *length = old.length;
    return rc;
}

int txn_store(struct journal_txn *txn, const struct journal_key *key, const void *value,
              size_t length)
{
    struct entry *earlier = overlay_find(&txn->changes, key->bytes, key->length);
    size_t old_length;
    int found = find_old(txn, earlier, key, &old_length);
    struct entry *entry;

    /* A damaged row can be replaced or deleted like any other. */
    if (found && found != -ENOENT && found != -EBADMSG)
        return txn->error = found;
    if (found == -ENOENT && !value)
        return 0;
    if (earlier && found == 0 && value && length == old_length) {
        memcpy(earlier->bytes + key->length, value, length);
        return 0;
    }
    entry = entry_new(&(struct journal_change){key->bytes, key->length, value, length});
    if (!entry)
        return txn->error = -ENOMEM;
    entry->shadows = earlier ? earlier->shadows : found != -ENOENT;
    overlay_replace(&txn->changes, entry);
    if (found == 0 || (found == -EBADMSG && old_length))
        txn->totals.row_bytes -= min_u64(txn->totals.row_bytes, row_price(key, old_length));
    if (value)
        txn->totals.row_bytes += row_price(key, length);
    return 0;
}

static bool is_user_key(const struct journal_key *key)
{
    return key->length > 0 && key->length <= JOURNAL_KEY_MAX &&
           key->bytes[0] >= JOURNAL_FIRST_USER_KEY;
}

int journal_put(struct journal_txn *txn, const struct journal_key *key, const void *value,
                size_t length)
{
    if (!is_user_key(key) || length > JOURNAL_VALUE_MAX)
        return -EINVAL;
    return txn_store(txn, key, length ? value : "", length);
}

int journal_delete(struct journal_txn *txn, const struct journal_key *key)
{
    return is_user_key(key) ? txn_store(txn, key, NULL, 0) : -EINVAL;
}

int txn_store_usage(struct journal_txn *txn, uint64_t segment, const struct usage *usage)
{
    uint8_t value[USAGE_ROW_SIZE];
    struct journal_key key;

    own_numbered_key(&key, OWN_SEGMENT, segment);
    usage_encode(usage, value);
    return usage->live ? txn_store(txn, &key, value, sizeof(value)) : txn_store(txn, &key, NULL, 0);
}

/* What an entry of the segments' table says. A deletion is a segment with nothing live. */
static struct usage entry_usage(const struct entry *entry)
{
    struct usage usage;

    if (usage_decode(entry->bytes + entry->key_length, entry->length, &usage))
        return (struct usage){0};
    return usage;
}

int txn_account(struct journal_txn *txn, uint64_t address, int blocks)
{
    uint64_t segment = segment_of(&txn->journal->volume, address);
    const struct entry *changed;
    struct journal_key key;
    struct usage usage;
    int rc;

    if (blocks == 0)
        return 0;
    own_numbered_key(&key, OWN_SEGMENT, segment);
    rc = segments_usage(&txn->journal->segments, segment, &usage);
    changed = overlay_find(&txn->changes, key.bytes, key.length);
    if (changed)
        usage = entry_usage(changed);
    if (rc || (blocks < 0 && usage.live < (uint32_t)-blocks)) {
        /* The checker counts again when it has done. */
        return txn->journal->repair ? 0 : (txn->error = -EBADMSG);
    }
    usage.live += (uint32_t)blocks;
    txn->totals.live += (uint64_t)(int64_t)blocks;
    if (blocks > 0)
        usage.stamp = txn->totals.clock;
    return txn_store_usage(txn, segment, &usage);
}

int journal_hold(struct journal_txn *txn, int64_t pages)
{
    uint64_t held = txn->totals.held;

    if (pages > 0 && (uint64_t)pages > SEGMENTS_MAX * SEGMENT_BLOCKS_MAX - held)
        return -ENOSPC;
    /* Too low a count is damage, which must not stop a delete. */
    txn->totals.held = pages < 0 ? held - min_u64(held, -(uint64_t)pages) : held + (uint64_t)pages;
    return 0;
}

static int store_totals(struct journal_txn *txn)
{
    uint8_t key = OWN_TOTALS;
    uint8_t value[TOTALS_ROW_SIZE];
    struct entry *entry;

    if (memcmp(&txn->totals, &txn->journal->space.totals, sizeof(txn->totals)) == 0)
        return 0;
    totals_encode(&txn->totals, value);
    entry = entry_new(&(struct journal_change){&key, 1, value, sizeof(value)});
    if (!entry)
        return -ENOMEM;
    overlay_replace(&txn->changes, entry);
    return 0;
}

static void update_segments(struct journal_txn *txn, uint64_t txn_number)
{
    struct journal_key key;

    own_key(&key, OWN_SEGMENT);
    for (const struct entry *entry = overlay_seek(&txn->changes, &key, false);
         entry && entry->bytes[0] == OWN_SEGMENT; entry = overlay_next(entry)) {
        uint64_t segment = own_key_number(entry->bytes, entry->key_length);
        struct usage usage = entry_usage(entry);

        segments_set_usage(&txn->journal->segments, segment, &usage, txn_number);
    }
}

static void apply(struct journal_txn *txn)
{
    struct journal *journal = txn->journal;
    struct rows *rows = &journal->rows;

    pthread_mutex_lock(&rows->apply_lock);
    update_segments(txn, rows->applied + 1);
    rows_apply(rows, &txn->changes);
    pthread_mutex_unlock(&rows->apply_lock);
    counter_add(&journal->counters.transactions, 1);
}

static void txn_close(struct journal_txn *txn)
{
    overlay_clear(&txn->changes);
    pthread_mutex_unlock(&txn->lock);
}

int journal_end(struct journal_txn *txn)
{
    struct journal *journal = txn->journal;
    int rc = txn->error ? txn->error : journal_writable(journal);

    if (rc == 0)
        rc = store_totals(txn);
    if (rc == 0 && txn->changes.bytes)
        rc = space_admit(journal, txn->claim, &txn->totals);
    if (rc == 0 && txn->changes.bytes)
        apply(txn);
    txn_close(txn);
    checkpoint_nudge(journal);
    return rc;
}

void journal_abort(struct journal_txn *txn)
{
    txn_close(txn);
}
