/* Writing changes to LMDB, in batches that copy a bounded number of pages. */
#include "journal/index/index_private.h"

#include "journal/index/guard.h"
#include "journal/index/screen.h"

/* Keys come in order, so each new address at which one lands is about one more page to copy. */
void batch_charge(struct batch *batch, const void *address)
{
    uint64_t page_size = batch->index->page_size;

    if ((uintptr_t)address / page_size != batch->last_page)
        batch->spent += page_size;
    batch->last_page = (uintptr_t)address / page_size;
    index_touch(batch->index, address);
}

static int lmdb_code(int rc)
{
    return rc == -EBADMSG ? MDB_CORRUPTED : -rc;
}

int batch_screen(struct batch *batch, const MDB_val *key)
{
    return batch->screen ? lmdb_code(screen_put(batch->screen, key->mv_data, key->mv_size)) : 0;
}

int batch_screen_delete(struct batch *batch, const MDB_val *key)
{
    return batch->screen ? lmdb_code(screen_delete(batch->screen, key->mv_data, key->mv_size)) : 0;
}

static int write_batch(void *context)
{
    struct batch *batch = context;
    int rc = mdb_txn_begin(batch->index->env, NULL, 0, &batch->txn);

    if (rc)
        return rc;
    rc = mdb_cursor_open(batch->txn, batch->index->dbi, &batch->cursor);
    if (rc == 0)
        rc = batch->write(batch);
    if (rc == 0)
        return mdb_txn_commit(batch->txn);
    mdb_txn_abort(batch->txn);
    return rc;
}

/* A tree that is being filled was all written a moment ago. */
static int run_batch(struct batch *batch)
{
    const struct index *index = batch->index;
    bool filling = index->is_tree && !index->has_head;
    int rc = filling ? 0 : lmdb_code(screen_begin(index->fd, &batch->screen));

    if (rc == 0)
        rc = guard_run(write_batch, batch);
    screen_end(batch->screen);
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

int batches_write(struct batch *plan, bool atomic)
{
    struct index *index = plan->index;
    int rc = index->faulted ? -EBADMSG : index_refresh(index);
    bool done = false;

    while (rc == 0 && !done) {
        struct batch batch = *plan;

        rc = run_batch(&batch);
        if (rc == 0) {
            batch.committed(&batch);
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
