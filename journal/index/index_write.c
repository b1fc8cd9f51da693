/* Writing an overlay into the index, in batches that copy a bounded number of pages. */
#include "journal/index/index_private.h"

#include "journal/index/guard.h"
#include "util/bytes.h"
#include "util/macros.h"

#define BATCH_BYTES (4 * MIB)

struct batch {
    struct index *index;
    const struct checkpoint *target;
    const struct entry *next;
    uint64_t budget; /* bytes of pages that it may pending */

    MDB_txn *txn;
    MDB_cursor *cursor;
    struct checkpoint checkpoint;
    uint64_t spent;
    uintptr_t last_page;
};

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

/* Keys come in order, so each new address at which one lands is about one more page to copy. */
static void charge_page(struct batch *batch, const void *address)
{
    uint64_t page_size = batch->index->page_size;

    if ((uintptr_t)address / page_size != batch->last_page)
        batch->spent += page_size;
    batch->last_page = (uintptr_t)address / page_size;
    index_touch(batch->index, address);
}

/* Takes the row that a change replaces out of the count. Leaves the cursor on it. */
static int uncount_old_row(struct batch *batch, const struct journal_change *change)
{
    MDB_val key = {change->key_length, (void *)change->key};
    MDB_val stored;
    int rc = mdb_cursor_get(batch->cursor, &key, &stored, MDB_SET_RANGE);

    if (rc)
        return rc;
    charge_page(batch, key.mv_data);
    if (key_compare(key.mv_data, key.mv_size, change->key, change->key_length) != 0)
        return MDB_NOTFOUND;
    if (stored.mv_size < ROW_TRAILER_SIZE || stored.mv_size > JOURNAL_VALUE_MAX + ROW_TRAILER_SIZE)
        return MDB_CORRUPTED;
    batch->checkpoint.rows--;
    batch->checkpoint.sum -=
        get_le64((uint8_t *)stored.mv_data + stored.mv_size - ROW_TRAILER_SIZE);
    return 0;
}

static int apply_change(struct batch *batch, const struct journal_change *change)
{
    int rc = uncount_old_row(batch, change);
    uint64_t trailer = 0;

    if (rc && rc != MDB_NOTFOUND)
        return rc;
    if (!change->value)
        return rc ? 0 : mdb_cursor_del(batch->cursor, 0);
    rc = put_row(batch->cursor, change, &trailer);
    batch->checkpoint.rows++;
    batch->checkpoint.sum += trailer;
    batch->spent += change->key_length + change->length;
    return rc;
}

static int put_checkpoint(struct batch *batch)
{
    uint8_t key = OWN_CHECKPOINT;
    uint8_t value[CHECKPOINT_ROW_SIZE];
    struct checkpoint *checkpoint = &batch->checkpoint;
    uint64_t trailer;

    if (!batch->next) {
        struct checkpoint target = *batch->target;

        target.rows = checkpoint->rows;
        target.sum = checkpoint->sum;
        *checkpoint = target;
    }
    checkpoint->reach = batch->target->reach;
    checkpoint_encode(checkpoint, value);
    return put_row(batch->cursor, &(struct journal_change){&key, 1, value, sizeof(value)},
                   &trailer);
}

static int write_batch(void *context)
{
    struct batch *batch = context;
    int rc = mdb_txn_begin(batch->index->env, NULL, 0, &batch->txn);

    if (rc)
        return rc;
    rc = mdb_cursor_open(batch->txn, batch->index->dbi, &batch->cursor);
    while (rc == 0 && batch->next && batch->spent < batch->budget) {
        struct journal_change change = entry_change(batch->next);

        rc = apply_change(batch, &change);
        batch->next = overlay_next(batch->next);
    }
    if (rc == 0)
        rc = put_checkpoint(batch);
    if (rc == 0)
        return mdb_txn_commit(batch->txn);
    mdb_txn_abort(batch->txn);
    return rc;
}

/* After a full map: a larger file if the host allows, and otherwise smaller steps. */
static bool find_room(struct batch *plan, bool atomic)
{
    uint64_t size = plan->index->size;

    if (index_allocate(plan->index, size + size / 4) == 0 ||
        index_allocate(plan->index, size + 1) == 0)
        return true;
    plan->budget /= 2;
    return !atomic && plan->budget >= BLOCK;
}

static int write_batches(struct batch *plan, bool atomic)
{
    struct index *index = plan->index;
    int rc = index->faulted ? -EBADMSG : index_refresh(index);
    bool done = false;

    while (rc == 0 && !done) {
        struct batch batch = *plan;

        batch.checkpoint = index->checkpoint;
        rc = guard_run(write_batch, &batch);
        if (rc == 0) {
            index->checkpoint = batch.checkpoint;
            plan->next = batch.next;
            done = !batch.next;
        } else if (rc != MDB_MAP_FULL || !find_room(plan, atomic)) {
            index->faulted = rc == GUARD_FAULT;
            return rc == MDB_NOTFOUND ? -EBADMSG : index_errno(rc);
        }
        rc = index_refresh(index);
    }
    return rc;
}

int index_apply(struct index *index, const struct overlay *changes,
                const struct checkpoint *checkpoint, bool atomic)
{
    struct batch plan = {
        .index = index,
        .target = checkpoint,
        .next = overlay_first(changes),
        .budget = atomic ? UINT64_MAX : BATCH_BYTES,
    };
    int rc;

    pthread_mutex_lock(&index->write_lock);
    rc = write_batches(&plan, atomic);
    pthread_mutex_unlock(&index->write_lock);
    return rc;
}
