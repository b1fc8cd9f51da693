#include "journal/index/rows.h"

#include "util/fair_lock.h"
#include "util/invariant.h"
#include "util/macros.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define LAYERS 3

void rows_init(struct rows *rows)
{
    fair_rwlock_init(&rows->lock);
    pthread_mutex_init(&rows->apply_lock, NULL);
    TAILQ_INIT(&rows->pending);
}

void rows_destroy(struct rows *rows)
{
    rows_mark_logged(rows);
    overlay_clear(&rows->active);
    overlay_clear(&rows->frozen);
    index_close(rows->index);
    pthread_rwlock_destroy(&rows->lock);
    pthread_mutex_destroy(&rows->apply_lock);
}

static int copy_value(const struct entry *entry, struct journal_row *row)
{
    if (entry->deleted)
        return -ENOENT;
    row->length = entry->length;
    row->packed = entry->packed;
    if (row->capacity)
        memcpy(row->value, entry->bytes + entry->key_length, min_u64(row->length, row->capacity));
    return 0;
}

int rows_get(struct rows *rows, const struct overlay *own, struct journal_row *row)
{
    const struct journal_key *key = &row->key;
    const struct entry *entry = own ? overlay_find(own, key->bytes, key->length) : NULL;
    int rc;

    if (entry)
        return copy_value(entry, row);
    pthread_rwlock_rdlock(&rows->lock);
    entry = overlay_find(&rows->active, key->bytes, key->length);
    if (!entry)
        entry = overlay_find(&rows->frozen, key->bytes, key->length);
    rc = entry ? copy_value(entry, row) : index_get(rows->index, row);
    pthread_rwlock_unlock(&rows->lock);
    return rc;
}

/* The first change that the query matches, from the highest layer that has its key. */
static const struct entry *seek_overlays(const struct overlay *const layers[LAYERS],
                                         const struct query *query)
{
    const struct entry *best = NULL;

    for (int i = 0; i < LAYERS; i++) {
        const struct entry *entry =
            layers[i] ? overlay_seek(layers[i], &query->from, query->after) : NULL;

        if (entry && (!best || key_compare(entry->bytes, entry->key_length, best->bytes,
                                           best->key_length) < 0))
            best = entry;
    }
    if (best && (best->key_length < query->prefix ||
                 memcmp(best->bytes, query->from.bytes, query->prefix) != 0))
        return NULL;
    return best;
}

static void copy_key(const struct entry *entry, struct journal_key *key)
{
    key->length = entry->key_length;
    memcpy(key->bytes, entry->bytes, key->length);
}

static int seek_layers(struct rows *rows, const struct overlay *own, struct query *query,
                       struct journal_row *row)
{
    const struct overlay *const layers[LAYERS] = {own, &rows->active, &rows->frozen};
    int rc = index_seek(rows->index, query, row);

    for (;;) {
        const struct entry *entry = seek_overlays(layers, query);
        int order = -1;

        if (entry && rc != -ENOENT)
            order = key_compare(entry->bytes, entry->key_length, row->key.bytes, row->key.length);
        if (!entry || order > 0)
            return rc;
        if (!entry->deleted) {
            copy_key(entry, &row->key);
            return copy_value(entry, row);
        }
        copy_key(entry, &query->from);
        query->after = true;
        if (order == 0)
            rc = index_seek(rows->index, query, row);
    }
}

int rows_seek(struct rows *rows, const struct overlay *own, const struct query *query,
              struct journal_row *row)
{
    struct query moving = *query;
    int rc;

    pthread_rwlock_rdlock(&rows->lock);
    rc = seek_layers(rows, own, &moving, row);
    pthread_rwlock_unlock(&rows->lock);
    if (rc == -ENOENT)
        row->key = query->from;
    return rc;
}

int rows_replay(struct rows *rows, const uint8_t *record, size_t length)
{
    struct journal_change change;
    size_t offset = 0;
    int rc;

    /* All or nothing: check it first. */
    while ((rc = journal_next_change(record, length, &offset, &change)) > 0)
        if (change.key[0] <= OWN_CHECKPOINT)
            return -EBADMSG;
    if (rc)
        return rc;
    for (offset = 0; journal_next_change(record, length, &offset, &change) > 0;) {
        struct entry *entry = entry_new(&change);

        if (!entry)
            return -ENOMEM;
        overlay_replace(&rows->active, entry);
    }
    rows->active_bytes = rows->active.bytes;
    return 0;
}

static size_t encoded_size(const struct entry *entry)
{
    return CHANGE_FIXED_SIZE + entry->key_length + entry->length;
}

/* With apply_lock held. A change is pending, then logged, then frozen, then in the index. */
static void check_pending(const struct rows *rows)
{
    const struct entry *entry;
    size_t bytes = 0;

    if (!CHECK_INVARIANTS)
        return;
    TAILQ_FOREACH (entry, &rows->pending, link) {
        INVARIANT(entry->pending);
        /* J1: the record says what readers see, and nothing that a later update undid. */
        INVARIANT(entry->detached
                      ? entry->deleted
                      : overlay_find(&rows->active, entry->bytes, entry->key_length) == entry);
        bytes += encoded_size(entry);
    }
    INVARIANT(bytes == rows->pending_bytes);
    INVARIANT(rows->active_bytes == rows->active.bytes);
}

static void mark_pending(struct rows *rows, struct entry *entry)
{
    entry->pending = true;
    TAILQ_INSERT_TAIL(&rows->pending, entry, link);
    rows->pending_bytes += encoded_size(entry);
}

static void discard(struct rows *rows, struct entry *entry)
{
    if (entry->pending) {
        TAILQ_REMOVE(&rows->pending, entry, link);
        rows->pending_bytes -= encoded_size(entry);
    }
    overlay_remove(&rows->active, entry);
    free(entry);
}

/* The usual change, which leaves the tree as it is. */
static void overwrite(struct rows *rows, struct entry *old, struct entry *entry)
{
    overlay_rewrite(&rows->active, old, entry->bytes + entry->key_length, entry->packed);
    if (!old->pending)
        mark_pending(rows, old);
    free(entry);
}

/* A row that came and went within one overlay leaves no deletion for seeks to step over. */
static void forget(struct rows *rows, struct entry *deletion)
{
    if (deletion->logged) {
        deletion->detached = true;
        mark_pending(rows, deletion);
    } else {
        free(deletion);
    }
}

static void apply_entry(struct rows *rows, struct entry *entry)
{
    struct entry *old = overlay_insert(&rows->active, entry);

    if (old && !old->deleted && !entry->deleted && old->length == entry->length) {
        overwrite(rows, old, entry);
        return;
    }
    if (old) {
        entry->shadows = old->shadows;
        entry->logged = old->logged;
        discard(rows, old);
        overlay_insert(&rows->active, entry);
    }
    if (entry->deleted && !entry->shadows) {
        overlay_remove(&rows->active, entry);
        forget(rows, entry);
    } else {
        mark_pending(rows, entry);
    }
}

void rows_apply(struct rows *rows, struct overlay *changes)
{
    pthread_rwlock_wrlock(&rows->lock);
    for (struct entry *entry; (entry = overlay_take(changes));)
        apply_entry(rows, entry);
    rows->active_bytes = rows->active.bytes;
    rows->applied++;
    pthread_rwlock_unlock(&rows->lock);
}

void rows_encode_pending(const struct rows *rows, uint8_t *record)
{
    const struct entry *entry;

    check_pending(rows);
    TAILQ_FOREACH (entry, &rows->pending, link) {
        struct journal_change change = entry_change(entry);

        record += change_encode(&change, record);
    }
}

void rows_mark_logged(struct rows *rows)
{
    struct entry *next;

    for (struct entry *entry = TAILQ_FIRST(&rows->pending); entry; entry = next) {
        next = TAILQ_NEXT(entry, link);
        entry->pending = false;
        entry->logged = true;
        if (entry->detached)
            free(entry);
    }
    TAILQ_INIT(&rows->pending);
    rows->pending_bytes = 0;
}

void rows_freeze(struct rows *rows)
{
    INVARIANT(TAILQ_EMPTY(&rows->pending) && rows->frozen.bytes == 0); /* J2 */
    pthread_rwlock_wrlock(&rows->lock);
    rows->frozen = rows->active;
    rows->active = (struct overlay){0};
    rows->active_bytes = 0;
    pthread_rwlock_unlock(&rows->lock);
}

void rows_thaw(struct rows *rows)
{
    struct overlay frozen;

    pthread_rwlock_wrlock(&rows->lock);
    frozen = rows->frozen;
    rows->frozen = (struct overlay){0};
    pthread_rwlock_unlock(&rows->lock);
    overlay_clear(&frozen);
}
