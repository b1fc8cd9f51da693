/* Writing an overlay into a flat index. */
#include "journal/index/index_private.h"

#include "util/bytes.h"
#include "util/macros.h"

struct writing {
    const struct checkpoint *target;
    struct checkpoint checkpoint; /* as this batch leaves it */
};

static struct checkpoint *checkpoint_of(const struct batch *batch)
{
    return &((struct writing *)batch->context)->checkpoint;
}

static int put_row(MDB_cursor *cursor, const struct journal_change *change, uint64_t *trailer)
{
    MDB_val key = {change->key_length, (void *)change->key};
    MDB_val stored = {change->length + ROW_TRAILER_SIZE, NULL};
    int rc = mdb_cursor_put(cursor, &key, &stored, MDB_RESERVE);

    if (rc)
        return rc;
    *trailer = row_trailer(change->key, change->key_length, change->value, change->length);
    memcpy(stored.mv_data, change->value, change->length);
    put_le64((uint8_t *)stored.mv_data + change->length, *trailer);
    return 0;
}

/* Takes the row that a change replaces out of the count. Leaves the cursor on it. */
static int uncount_old_row(struct batch *batch, const struct journal_change *change)
{
    MDB_val key = {change->key_length, (void *)change->key};
    MDB_val stored;
    int rc = mdb_cursor_get(batch->cursor, &key, &stored, MDB_SET_RANGE);
    int order;

    if (rc)
        return rc;
    batch_charge(batch, key.mv_data);
    order = key_compare(key.mv_data, key.mv_size, change->key, change->key_length);
    if (order < 0)
        return MDB_CORRUPTED;
    if (order > 0) {
        rc = batch_screen(batch, &key); /* the cursor may have gone on to the next leaf */
        return rc ? rc : MDB_NOTFOUND;
    }
    if (stored.mv_size < ROW_TRAILER_SIZE || stored.mv_size > JOURNAL_VALUE_MAX + ROW_TRAILER_SIZE)
        return MDB_CORRUPTED;
    checkpoint_of(batch)->rows--;
    checkpoint_of(batch)->sum -=
        get_le64((uint8_t *)stored.mv_data + stored.mv_size - ROW_TRAILER_SIZE);
    return 0;
}

static int apply_change(struct batch *batch, const struct journal_change *change)
{
    MDB_val key = {change->key_length, (void *)change->key};
    int rc = change->value ? batch_screen(batch, &key) : batch_screen_delete(batch, &key);
    uint64_t trailer = 0;

    if (rc == 0)
        rc = uncount_old_row(batch, change);
    if (rc && rc != MDB_NOTFOUND)
        return rc;
    if (!change->value)
        return rc ? 0 : mdb_cursor_del(batch->cursor, 0);
    rc = put_row(batch->cursor, change, &trailer);
    checkpoint_of(batch)->rows++;
    checkpoint_of(batch)->sum += trailer;
    batch->spent += change->key_length + change->length;
    return rc;
}

static int put_checkpoint(struct batch *batch)
{
    uint8_t key = OWN_CHECKPOINT;
    uint8_t value[CHECKPOINT_ROW_SIZE];
    struct writing *writing = batch->context;
    struct checkpoint *checkpoint = &writing->checkpoint;
    int rc = batch_screen(batch, &(MDB_val){1, &key});
    uint64_t trailer;

    if (rc)
        return rc;
    if (!batch->next) {
        struct checkpoint target = *writing->target;

        target.rows = checkpoint->rows;
        target.sum = checkpoint->sum;
        *checkpoint = target;
    }
    checkpoint->reach = writing->target->reach;
    checkpoint_encode(checkpoint, value);
    return put_row(batch->cursor, &(struct journal_change){&key, 1, value, sizeof(value)},
                   &trailer);
}

static int write_rows(struct batch *batch)
{
    int rc = 0;

    *checkpoint_of(batch) = batch->index->checkpoint;
    while (rc == 0 && batch->next && batch->spent < batch->budget) {
        struct journal_change change = entry_change(batch->next);

        rc = apply_change(batch, &change);
        batch->next = overlay_next(batch->next);
    }
    return rc ? rc : put_checkpoint(batch);
}

static void note_checkpoint(struct batch *batch)
{
    batch->index->checkpoint = *checkpoint_of(batch);
}

int index_apply(struct index *index, const struct overlay *changes,
                const struct checkpoint *checkpoint, bool atomic)
{
    struct batch plan = {
        .index = index,
        .next = overlay_first(changes),
        .budget = atomic ? UINT64_MAX : BATCH_BYTES,
        .write = write_rows,
        .committed = note_checkpoint,
        .context = &(struct writing){.target = checkpoint},
    };
    int rc;

    pthread_mutex_lock(&index->write_lock);
    rc = batches_write(&plan, atomic);
    pthread_mutex_unlock(&index->write_lock);
    return rc;
}
