/* Writing changes to LMDB, in batches that copy a bounded number of pages. */
#include "journal/index/index_private.h"

#include "journal/index/guard.h"

/* Keys come in order, so each new address at which one lands is about one more page to copy. */
void batch_charge(struct batch *batch, const void *address)
{
    uint64_t page_size = batch->index->page_size;

    if ((uintptr_t)address / page_size != batch->last_page)
        batch->spent += page_size;
    batch->last_page = (uintptr_t)address / page_size;
    index_touch(batch->index, address);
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

        rc = guard_run(write_batch, &batch);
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
