#include "fs/history/past.h"

#include <errno.h>

int past_find(struct history *history, struct journal_update *update, const struct journal_key *of,
              uint64_t serial, struct past *past, struct journal_row *row)
{
    struct journal_row key_only = {};

    row = row ? row : &key_only;
    key_past(&row->key, &(struct past){*of, serial, false});

    int rc = journal_seek(history->journal, update, past_prefix(of), row);

    return rc ? rc : past_decode(&row->key, past);
}

/*
 * Only a later snapshot can have a later past row. With none, the CHANGED row tells (H2), and is
 * quicker to find: it lies among the few that this snapshot has.
 */
int past_exists(struct history *history, struct journal_update *update,
                const struct journal_key *of, uint64_t serial)
{
    struct journal_row row = {};

    if (history->snapshots.items[history->snapshots.count - 1].serial != serial)
        return past_find(history, update, of, serial, &(struct past){}, NULL);
    key_changed(&row.key, serial, of);
    return journal_get(history->journal, update, &row);
}

static int store(struct history *history, struct journal_update *update, typeof(journal_put) *put,
                 const struct past *past, const void *value, size_t length)
{
    struct journal_key key;

    history->touched = true;
    key_past(&key, past);

    int rc = put(update, &key, value, past->existed ? length : 0);

    key_changed(&key, past->serial, &past->of);
    return rc ? rc : put(update, &key, NULL, 0);
}

int past_put(struct history *history, struct journal_update *update, const struct past *past,
             const void *value, size_t length)
{
    return store(history, update, journal_put, past, value, length);
}

int past_insert(struct history *history, struct journal_update *update, const struct past *past,
                const void *value, size_t length)
{
    return store(history, update, journal_insert, past, value, length);
}

int past_delete(struct history *history, struct journal_update *update, const struct past *past)
{
    struct journal_key key;

    history->touched = true;
    key_past(&key, past);

    int rc = journal_delete(update, &key);

    key_changed(&key, past->serial, &past->of);
    return rc ? rc : journal_delete(update, &key);
}

/* Or each temporary file would leave rows behind for as long as the snapshot lasted. */
int past_drop_if_idle(struct history *history, struct journal_update *update,
                      const struct past *past)
{
    if (past->existed)
        return 0;

    int rc = journal_get(history->journal, update, &(struct journal_row){.key = past->of});

    if (rc == -ENOENT)
        rc = past_find(history, update, &past->of, past->serial + 1, &(struct past){}, NULL);
    return rc == -ENOENT ? past_delete(history, update, past) : rc;
}

int row_reference(struct journal_update *update, const struct journal_key *of,
                  const struct journal_row *value, int delta)
{
    struct journal_row row = {.key = *of, .value = value->value, .length = value->length};
    struct extent extent;

    /* One that does not decode was never counted, and must not stop a delete. */
    if (of->length < KEY_TYPE_PREFIX || of->bytes[KEY_INODE_PREFIX] != ROW_EXTENT ||
        extent_decode(&row, &extent) || extent.kind != EXTENT_DATA)
        return 0;
    return journal_reference(update, extent.chunk, extent.chunk_page,
                             (unsigned)(extent.end - extent.start), delta);
}
