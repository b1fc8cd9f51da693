#include "journal/core/stock.h"

#include "journal/core/cleaner.h"
#include "journal/core/state.h"

static uint64_t segment_bytes(const struct journal *journal)
{
    return journal->volume.super.segment_blocks * BLOCK;
}

/* The longest row fits. */
static uint64_t ordinary_price(const struct journal *journal)
{
    return segment_bytes(journal) / 4;
}

uint64_t stock_margin(struct journal *journal)
{
    return ordinary_price(journal) + journal->stock_wanted;
}

static uint64_t wanted_by_caller(struct journal *journal)
{
    uint64_t wanted = journal->stock_wanted;

    return wanted && pthread_equal(journal->stock_wanter, pthread_self()) ? wanted : 0;
}

void stock_forget(struct journal *journal)
{
    if (wanted_by_caller(journal))
        journal->stock_wanted = 0;
}

int stock_prepare(struct journal *journal)
{
    uint64_t wanted = wanted_by_caller(journal);
    int rc = 0;

    if (!journal->archived || journal->repair)
        return 0;
    while (rc == 0 &&
           !archive_provide(&journal->archive, ordinary_price(journal) + wanted, FLOOR_CHUNKS))
        rc = cleaner_make_room(journal);
    if (rc == 0 || wanted == 0)
        return rc ? NO_ROOM : 0;
    stock_forget(journal);
    return -ENOSPC;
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
    if (update->charge == CHARGE_FOR_CLEANER)
        return archive_charge(&journal->archive, price, CHARGE_FOR_CLEANER) ? 0 : -ENOSPC;
    if (archive_charge(&journal->archive, price, CHARGE_ORDINARY)) {
        stock_forget(journal);
        return 0;
    }
    journal->stock_wanter = pthread_self();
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
