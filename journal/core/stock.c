#include "journal/core/stock.h"

#include "journal/core/cleaner.h"
#include "journal/core/state.h"

static uint64_t segment_bytes(const struct journal *journal)
{
    return journal->volume.super.segment_blocks * BLOCK;
}

/* The longest row fits, and so do those of a segment that the cleaner moves. */
uint64_t stock_margin(struct journal *journal)
{
    return segment_bytes(journal) / 4 + journal->stock_wanted;
}

int stock_prepare(struct journal *journal)
{
    int rc = 0;

    if (!journal->archived || journal->repair)
        return 0;
    while (rc == 0 && !archive_provide(&journal->archive, stock_margin(journal), FLOOR_CHUNKS))
        rc = cleaner_make_room(journal);
    /* A small update may still fit, and may be the delete that helps. */
    if (rc == 0 || atomic_exchange(&journal->stock_wanted, 0) == 0)
        return 0;
    return journal->failure ? -EROFS : -ENOSPC;
}

int stock_charge(struct journal_update *update)
{
    struct journal *journal = update->journal;
    uint64_t price = update->changes.price;

    if (!journal->archived)
        return 0;
    /* A repair may yet find free segments to be in use, so it takes none before its checkpoint. */
    if (journal->repair) {
        journal->archive.owed += price;
        return 0;
    }
    if (archive_charge(&journal->archive, price,
                       update->may_retry ? FLOOR_RECORDS : FLOOR_CLEANER)) {
        if (update->may_retry && price >= journal->stock_wanted / 2)
            journal->stock_wanted = 0;
        return 0;
    }
    if (!update->may_retry)
        return -ENOSPC;
    journal->stock_wanted = price;
    return JOURNAL_AGAIN;
}

void stock_refund(struct journal *journal, uint64_t price)
{
    if (journal->archived)
        archive_refund(&journal->archive, price);
}

/* The stock and the sweep's lag are a few times this, and must fit in the cleaner's slack. */
uint64_t stock_limit(struct journal *journal)
{
    uint64_t share = journal->space.capacity * BLOCK / 256;

    return min_u64(max_u64(segment_bytes(journal) / 2, share), 16 * MIB);
}

bool stock_is_due(struct journal *journal, unsigned times)
{
    return journal->archive.owed + journal->archive.removed >= times * stock_limit(journal);
}

bool stock_wants_sweep(struct journal *journal)
{
    return journal->archive.behind >= segment_bytes(journal) &&
           journal->segments.free > FLOOR_RECORDS;
}
