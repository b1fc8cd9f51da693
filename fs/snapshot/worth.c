/*
 * Goes through the rows that fs/history/prune.c would drop. A chunk that one of them frees by
 * itself is counted at once. The other drops of references are gathered, and added up chunk by
 * chunk. If they outgrow the table, those of the higher chunks are left to another pass.
 */
#include "fs/snapshot/worth.h"

#include "fs/history/past.h"
#include "journal/inspect.h"

#include <errno.h>

struct drop {
    uint64_t chunk;
    uint32_t times;
    uint16_t first;
    uint16_t pages;
};

struct appraisal {
    struct history *history;
    const struct snapshot *snapshot;
    struct keeper heir; /* the snapshot before it */
    bool reverts_tip;
    void *value; /* JOURNAL_VALUE_MAX bytes */

    int64_t bytes;
    uint64_t from; /* this pass gathers the chunks in [from, end); the first begins at 0 */
    uint64_t end;
    size_t drops_max;
    ARRAY(struct drop) drops;
};

/* ---- References ---- */

static void apply(struct journal_chunk_info *chunk, const struct drop *drop)
{
    for (unsigned page = drop->first; page < min_u64(drop->first + drop->pages, chunk->pages);
         page++)
        chunk->references[page] -= (uint32_t)min_u64(chunk->references[page], drop->times);
}

static int compare_drops(const void *a, const void *b)
{
    const struct drop *left = a;
    const struct drop *right = b;

    return array_compare(a, b) ?: (left->first - right->first ?: left->pages - right->pages);
}

/* Joins equal drops too, which leaves a chunk with a few hundred at most. */
static void sort_drops(struct appraisal *appraisal)
{
    struct drop *drops = appraisal->drops.items;
    size_t kept = 0;

    if (appraisal->drops.count > 0)
        qsort(drops, appraisal->drops.count, sizeof(*drops), compare_drops);
    for (size_t i = 0; i < appraisal->drops.count; i++) {
        if (kept > 0 && compare_drops(&drops[kept - 1], &drops[i]) == 0)
            drops[kept - 1].times += drops[i].times;
        else
            drops[kept++] = drops[i];
    }
    appraisal->drops.count = kept;
}

static void make_room(struct appraisal *appraisal)
{
    size_t keep = appraisal->drops_max / 4 * 3;

    sort_drops(appraisal);
    if (appraisal->drops.count <= keep)
        return;
    appraisal->end = appraisal->drops.items[keep].chunk;
    while (appraisal->drops.items[keep - 1].chunk == appraisal->end)
        keep--;
    appraisal->drops.count = keep;
}

static int gather(struct appraisal *appraisal, const struct drop *drop)
{
    if (appraisal->drops.count == appraisal->drops_max)
        make_room(appraisal);
    if (drop->chunk >= appraisal->end)
        return 0;

    struct drop *added = ARRAY_ADD(&appraisal->drops);

    if (!added)
        return -ENOMEM;
    *added = *drop;
    return 0;
}

/* A chunk that is gone was freed meanwhile. */
static int drop_references(struct appraisal *appraisal, const struct drop *drop)
{
    struct journal *journal = appraisal->history->journal;
    struct journal_chunk_info before;

    if (appraisal->from > 0 && (drop->chunk < appraisal->from || drop->chunk >= appraisal->end))
        return 0;

    int rc = journal_get_chunk(journal, drop->chunk, &before);

    if (rc)
        return rc == -ENOENT ? 0 : rc;

    struct journal_chunk_info after = before;

    apply(&after, drop);
    if (journal_chunk_worth(journal, &after) > 0)
        return gather(appraisal, drop);
    if (appraisal->from == 0)
        appraisal->bytes += (int64_t)journal_chunk_worth(journal, &before);
    return 0;
}

static int add_up_drops(struct appraisal *appraisal)
{
    struct journal *journal = appraisal->history->journal;
    const struct drop *drops = appraisal->drops.items;

    sort_drops(appraisal);
    for (size_t i = 0; i < appraisal->drops.count;) {
        struct journal_chunk_info chunk = {};
        uint64_t id = drops[i].chunk;
        int rc = journal_get_chunk(journal, id, &chunk);

        if (rc && rc != -ENOENT)
            return rc;
        appraisal->bytes += (int64_t)journal_chunk_worth(journal, &chunk);
        for (; i < appraisal->drops.count && drops[i].chunk == id; i++)
            apply(&chunk, &drops[i]);
        appraisal->bytes -= (int64_t)journal_chunk_worth(journal, &chunk);
    }
    appraisal->drops.count = 0;
    return 0;
}

/* ---- Rows ---- */

static void count_row(struct appraisal *appraisal, int sign, const struct journal_key *key,
                      const struct journal_row *value)
{
    if (appraisal->from == 0)
        appraisal->bytes += sign * (int64_t)journal_row_worth(key, value->value, value->length);
}

static void count_past(struct appraisal *appraisal, const struct past *past,
                       const struct journal_row *value)
{
    struct journal_key key;

    key_past(&key, past);
    count_row(appraisal, 1, &key, value);
    key_changed(&key, past->serial, &past->of);
    count_row(appraisal, 1, &key, &(struct journal_row){});
}

static int drop_value(struct appraisal *appraisal, const struct journal_key *of,
                      const struct journal_row *value)
{
    struct journal_row row = {.key = *of, .value = value->value, .length = value->length};
    struct extent extent;

    if (of->length < KEY_TYPE_PREFIX || of->bytes[KEY_INODE_PREFIX] != ROW_EXTENT ||
        extent_decode(&row, &extent) || extent.kind != EXTENT_DATA)
        return 0;
    return drop_references(appraisal, &(struct drop){extent.chunk, 1, (uint16_t)extent.chunk_page,
                                                     (uint16_t)(extent.end - extent.start)});
}

static int find_past(const struct appraisal *appraisal, const struct journal_key *of,
                     uint64_t serial, struct past *past, struct journal_row *row)
{
    pthread_rwlock_rdlock(&appraisal->history->lock);

    int rc = past_find(appraisal->history, NULL, of, serial, past, row);

    pthread_rwlock_unlock(&appraisal->history->lock);
    return rc;
}

/* -ENOENT if a delete has taken it away meanwhile. */
static int load_past(const struct appraisal *appraisal, const struct journal_key *changed,
                     struct past *past, struct journal_row *row)
{
    struct journal_key of;
    uint64_t serial;
    int rc = changed_decode(changed, &serial, &of);

    *row = (struct journal_row){.value = appraisal->value, .capacity = JOURNAL_VALUE_MAX};
    if (rc == 0)
        rc = find_past(appraisal, &of, serial, past, row);
    return rc == 0 && past->serial != serial ? -ENOENT : rc;
}

/* The heir's note that a row did not exist goes too, once nothing later has that row. */
static int count_if_idle(struct appraisal *appraisal, const struct past *note)
{
    int rc = journal_get(appraisal->history->journal, NULL, &(struct journal_row){.key = note->of});

    if (rc == -ENOENT)
        rc = find_past(appraisal, &note->of, appraisal->snapshot->serial + 1, &(struct past){},
                       NULL);
    if (rc == -ENOENT)
        count_past(appraisal, note, &(struct journal_row){});
    return rc;
}

static int visit_own_past(void *context, const struct journal_row *changed)
{
    struct appraisal *appraisal = context;
    struct journal_row row;
    struct past past;
    struct past seen = {};
    int rc = load_past(appraisal, &changed->key, &past, &row);

    if (rc == 0 && key_own_ino(&past.of) < appraisal->heir.next_ino)
        rc = find_past(appraisal, &past.of, appraisal->heir.serial, &seen, NULL);
    if (rc == 0 && seen.serial != past.serial) {
        count_past(appraisal, &past, &row);
        rc = drop_value(appraisal, &past.of, &row);
        if (rc == 0 && seen.serial && !seen.existed)
            rc = count_if_idle(appraisal, &seen);
    }
    return rc == -ENOENT ? 0 : rc;
}

static int visit_tip(void *context, const struct journal_row *row)
{
    count_row(context, 1, &row->key, row);
    return drop_value(context, &row->key, row);
}

/* It takes the place of the tip's row. */
static int visit_heirs_past(void *context, const struct journal_row *changed)
{
    struct appraisal *appraisal = context;
    struct journal_row row;
    struct past past;
    int rc = load_past(appraisal, &changed->key, &past, &row);

    if (rc == 0) {
        count_past(appraisal, &past, &row);
        if (past.existed)
            count_row(appraisal, -1, &past.of, &row);
        row.key = past.of;
        rc = journal_get(appraisal->history->journal, NULL, &row);
    }
    if (rc == 0)
        rc = visit_tip(appraisal, &row);
    return rc == -ENOENT ? 0 : rc;
}

static int scan_changed(struct appraisal *appraisal, uint64_t serial, journal_visitor *visit)
{
    struct journal_key from;

    key_changed(&from, serial, NULL);
    return journal_scan(appraisal->history->journal, &from, KEY_SERIAL_PREFIX, visit, appraisal);
}

static int scan_reverted(struct appraisal *appraisal)
{
    struct journal_key from;
    int rc = 0;

    key_file(&from, appraisal->heir.next_ino, ROW_INODE);
    key_set_top(&from, appraisal->snapshot->line);
    if (appraisal->heir.next_ino < INO_LIMIT)
        rc =
            journal_scan(appraisal->history->journal, &from, KEY_LINE_PREFIX, visit_tip, appraisal);
    if (rc == 0 && appraisal->heir.serial)
        rc = scan_changed(appraisal, appraisal->heir.serial, visit_heirs_past);
    return rc;
}

/* ---- The whole ---- */

static int make_pass(struct appraisal *appraisal)
{
    int rc = scan_changed(appraisal, appraisal->snapshot->serial, visit_own_past);

    if (rc == 0 && appraisal->reverts_tip)
        rc = scan_reverted(appraisal);
    return rc ? rc : add_up_drops(appraisal);
}

static void find_place(struct appraisal *appraisal)
{
    struct history *history = appraisal->history;
    const struct snapshot *snapshot = appraisal->snapshot;

    pthread_rwlock_rdlock(&history->lock);
    appraisal->heir = history_keeper(history, snapshot->line, snapshot->serial);
    appraisal->reverts_tip =
        snapshot->line != history->lineage.live_line &&
        history_keeper(history, snapshot->line, UINT64_MAX).serial == snapshot->serial;
    pthread_rwlock_unlock(&history->lock);
}

int snapshot_worth(struct history *history, const struct snapshot *snapshot, size_t drops_max,
                   uint64_t *bytes)
{
    struct appraisal appraisal = {history, snapshot, .value = malloc(JOURNAL_VALUE_MAX),
                                  .drops_max = drops_max};
    uint8_t entry[SNAPSHOT_ROW_MAX];
    struct journal_key key;
    int rc = appraisal.value ? 0 : -ENOMEM;

    key_snapshot(&key, snapshot->serial);
    appraisal.bytes = (int64_t)journal_row_worth(&key, entry, snapshot_encode(snapshot, entry));
    find_place(&appraisal);
    for (; rc == 0 && appraisal.from < UINT64_MAX; appraisal.from = appraisal.end) {
        appraisal.end = UINT64_MAX;
        rc = make_pass(&appraisal);
    }
    *bytes = appraisal.bytes > 0 ? (uint64_t)appraisal.bytes : 0;
    free(appraisal.drops.items);
    free(appraisal.value);
    return rc;
}
