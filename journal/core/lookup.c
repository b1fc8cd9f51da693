/* Reading rows, with or without an open update. */
#include "journal/core/state.h"

#include <stdlib.h>
#include <string.h>

static int note_read(struct journal_update *update, const struct journal_row *row, int rc)
{
    if (update && rc == 0) {
        update->read = row->key;
        update->read_absent = false;
        update->read_length = row->length;
        update->read_packed = row->packed;
        update->has_read_value = row->length <= min_u64(row->capacity, sizeof(update->read_value));
        if (update->has_read_value && row->length)
            memcpy(update->read_value, row->value, row->length);
    }
    return rc;
}

/* No other update can change a row meanwhile, so the last read holds until this one does. */
static bool recall_read(const struct journal_update *update, struct journal_row *row)
{
    if (!update || update->read_absent || !update->has_read_value ||
        key_order(&row->key, &update->read) != 0 ||
        overlay_find(&update->changes, row->key.bytes, row->key.length))
        return false;
    row->length = update->read_length;
    row->packed = update->read_packed;
    if (row->length && row->capacity)
        memcpy(row->value, update->read_value, min_u64(row->length, row->capacity));
    return true;
}

int journal_get(struct journal *journal, struct journal_update *update, struct journal_row *row)
{
    if (row->key.length == 0 || row->key.length > JOURNAL_KEY_MAX)
        return -EINVAL;
    if (recall_read(update, row))
        return 0;
    return note_read(update, row, rows_get(&journal->rows, update ? &update->changes : NULL, row));
}

int journal_seek(struct journal *journal, struct journal_update *update, size_t prefix,
                 struct journal_row *row)
{
    struct query query = {.from = row->key, .prefix = prefix};

    if (row->key.length > JOURNAL_KEY_MAX || prefix > row->key.length)
        return -EINVAL;
    return note_read(update, row,
                     rows_seek(&journal->rows, update ? &update->changes : NULL, &query, row));
}

int journal_scan(struct journal *journal, const struct journal_key *from, size_t prefix,
                 journal_visitor *visit, void *context)
{
    struct query query = {.from = *from, .prefix = prefix, .strict = true};
    struct journal_row row = {.capacity = JOURNAL_VALUE_MAX};
    int rc = 0;

    if (from->length > JOURNAL_KEY_MAX || prefix > from->length)
        return -EINVAL;
    row.value = malloc(row.capacity);
    if (!row.value)
        return -ENOMEM;
    while (rc == 0) {
        int found = rows_seek(&journal->rows, NULL, &query, &row);

        if (found == -ENOENT)
            break;
        rc = found ? found : visit(context, &row);
        query.from = row.key;
        query.after = true;
    }
    free(row.value);
    return rc;
}
