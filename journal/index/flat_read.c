/*
 * Looking rows up in a flat index.
 *
 * A damaged key leads a binary search astray, and the search then ends beside it. So a miss is
 * believed only if the keys on both sides are sound and in order.
 */
#include "journal/index/index_private.h"

#include "journal/index/guard.h"
#include "util/macros.h"

#include <string.h>

struct search {
    struct index *index;
    MDB_cursor *cursor;
    const struct journal_key *from;
    const struct query *query; /* NULL for an exact match */
    struct journal_row *row;
    MDB_val key;
    MDB_val stored;
};

/* The key under the cursor, against the one that is sought. */
static int order_of(const struct search *search)
{
    return key_compare(search->key.mv_data, search->key.mv_size, search->from->bytes,
                       search->from->length);
}

static bool key_is_sound(const struct search *search)
{
    return row_key_is_sound(search->key.mv_data, search->key.mv_size, search->stored.mv_data,
                            search->stored.mv_size);
}

static int move(struct search *search, MDB_cursor_op operation)
{
    int rc = mdb_cursor_get(search->cursor, &search->key, &search->stored, operation);

    if (rc == 0)
        index_touch(search->index, search->stored.mv_data);
    return index_errno(rc);
}

static int land(struct search *search)
{
    search->key = (MDB_val){search->from->length, (void *)search->from->bytes};
    return move(search, search->from->length ? MDB_SET_RANGE : MDB_FIRST);
}

/* `landed` is the result of a search that did not find its key. */
static int check_key_before(struct search search, int landed)
{
    int rc = move(&search, landed == 0 ? MDB_PREV : MDB_LAST);

    if (rc)
        return rc == -ENOENT ? 0 : rc;
    return key_is_sound(&search) && order_of(&search) < 0 ? 0 : -EBADMSG;
}

static int copy_value(const struct search *search)
{
    struct journal_row *row = search->row;

    row->length = search->stored.mv_size - ROW_TRAILER_SIZE;
    if (!row_is_sound(search->key.mv_data, search->key.mv_size, search->stored.mv_data,
                      search->stored.mv_size))
        return -EBADMSG;
    if (row->capacity)
        memcpy(row->value, search->stored.mv_data, min_u64(row->length, row->capacity));
    return 0;
}

static int find_exact(void *context)
{
    struct search *search = context;
    int landed = land(search);
    int rc;

    if (landed && landed != -ENOENT)
        return landed;
    if (landed == 0 && (!key_is_sound(search) || order_of(search) < 0))
        return -EBADMSG;
    if (landed == 0 && order_of(search) == 0)
        return copy_value(search);
    rc = check_key_before(*search, landed);
    return rc ? rc : -ENOENT;
}

static int take_row(const struct search *search)
{
    const struct query *query = search->query;
    struct journal_key *key = &search->row->key;

    if (search->key.mv_size > JOURNAL_KEY_MAX || order_of(search) < (query->after ? 1 : 0))
        return -EBADMSG;
    key->length = search->key.mv_size;
    memcpy(key->bytes, search->key.mv_data, key->length);
    if (!key_is_sound(search))
        return -EBADMSG;
    if (key->length < query->prefix || memcmp(key->bytes, query->from.bytes, query->prefix) != 0)
        return -ENOENT;
    return copy_value(search);
}

static int find_next(void *context)
{
    struct search *search = context;
    int rc = land(search);

    if (rc == 0 && order_of(search) == 0) {
        if (search->query->after)
            rc = move(search, MDB_NEXT);
    } else if (search->query->strict && (rc == 0 || rc == -ENOENT)) {
        int before = check_key_before(*search, rc);

        if (before)
            return before;
    }
    return rc ? rc : take_row(search);
}

static int run_search(struct search *search, int (*find)(void *))
{
    struct index *index = search->index;
    struct reader *reader = index_lock_reader(index);
    int rc = -EIO;

    search->cursor = reader->cursor;
    search->row->length = 0;
    if (reader->usable)
        rc = guard_run(find, search);
    /* LMDB refuses all further use of a transaction that met damage. */
    if (rc && rc != -ENOENT && !index->unmapped)
        reader_renew(reader);
    pthread_mutex_unlock(&reader->lock);
    return rc == GUARD_FAULT ? -EBADMSG : rc;
}

int flat_get(struct index *index, struct journal_row *row)
{
    return run_search(&(struct search){.index = index, .from = &row->key, .row = row}, find_exact);
}

int flat_seek(struct index *index, const struct query *query, struct journal_row *row)
{
    struct search search = {.index = index, .from = &query->from, .query = query, .row = row};

    row->key = query->from;
    return run_search(&search, find_next);
}
