#include "journal/core/space.h"

#include "journal/core/state.h"
#include "util/macros.h"

/* The free ones that appends leave, one to take, the head and the cold one. */
#define SPARE_SEGMENTS (FLOOR_CHUNKS + 3)

/* The rest is slack, which bounds the cleaner's work on a full volume. */
#define USABLE_PERCENT 93

#define STANDING_MIN 512
#define STANDING_MAX 16384

/* Bytes of rows: a chunk of one page and two small rows; a page of a large fallocated file. */
#define RESERVED_PAGE_PRICE 256
#define HELD_PAGE_PRICE 16

/* LMDB's pages can be a third full, and it keeps the old copies of two batches' pages. */
#define INDEX_FACTOR 3
#define INDEX_COPIES_MIN_PAGES 128
#define INDEX_COPIES_MAX (16 * MIB)

uint32_t space_payload(const struct superblock *super)
{
    uint32_t headers = super->segment_blocks / 64 + 2;

    return super->segment_blocks - (JOURNAL_CHUNK_PAGES - 1) - headers;
}

void space_resize(struct space *space, const struct superblock *super)
{
    uint64_t pages =
        (segment_count(super) - SPARE_SEGMENTS) * space_payload(super) * USABLE_PERCENT / 100;

    pthread_mutex_lock(&space->lock);
    space->standing = min_u64(max_u64(pages / 128, STANDING_MIN), STANDING_MAX);
    space->capacity = pages - space->standing;
    pthread_mutex_unlock(&space->lock);
}

struct totals space_totals(struct space *space)
{
    struct totals totals;

    pthread_mutex_lock(&space->lock);
    totals = space->totals;
    pthread_mutex_unlock(&space->lock);
    return totals;
}

/* A state that the volume is asked to hold. */
struct demand {
    enum journal_claim claim;
    struct totals totals;
    uint64_t reserved;
};

static uint64_t log_pages(const struct demand *demand)
{
    return demand->totals.live + demand->totals.held + demand->reserved;
}

static uint64_t priced_pages(const struct demand *demand)
{
    return log_pages(demand) + divide_up(demand->totals.row_bytes, BLOCK);
}

static bool fits_log(const struct space *space, const struct demand *demand)
{
    if (demand->claim == JOURNAL_NEW)
        return priced_pages(demand) <= space->capacity;
    return log_pages(demand) <= space->capacity + space->standing;
}

/* The room for LMDB's old copies, when they may be of `bytes` of rows. */
static uint64_t index_copies(struct journal *journal, uint64_t bytes)
{
    return min_u64(INDEX_COPIES_MIN_PAGES * index_page_size(journal->rows.index) + bytes,
                   INDEX_COPIES_MAX);
}

/* The size of file that new data must leave the index, so that all else can go on in it. */
static uint64_t index_wanted(struct journal *journal, const struct demand *demand)
{
    uint64_t used = index_used(journal->rows.index);
    uint64_t rows = max_u64(INDEX_FACTOR * demand->totals.row_bytes, used + used / 4);
    uint64_t promised = (demand->reserved + journal->space.standing) * RESERVED_PAGE_PRICE +
                        demand->totals.held * HELD_PAGE_PRICE;

    return rows + INDEX_FACTOR * promised + index_copies(journal, 2 * rows);
}

/* With a full host, overwrites go on into the margin that index_wanted left. */
static uint64_t index_needed(struct journal *journal, const struct demand *demand)
{
    uint64_t rows = max_u64(2 * demand->totals.row_bytes, index_used(journal->rows.index));

    if (demand->claim == JOURNAL_NEW)
        return index_wanted(journal, demand);
    return rows + 2 * demand->reserved * RESERVED_PAGE_PRICE + index_copies(journal, rows) / 2;
}

/* Drops the lock while the file grows. Takes a little more than it must, to do so seldom. */
static void grow_index(struct journal *journal, const struct demand *demand)
{
    struct index *index = journal->rows.index;
    uint64_t wanted = index_wanted(journal, demand);
    uint64_t size = index_size(index);
    uint64_t limit;

    if (wanted <= size)
        return;
    pthread_mutex_unlock(&journal->space.lock);
    limit = size + index_host_room(index);
    if (index_allocate(index, min_u64(wanted + wanted / 8, limit)) != 0)
        index_allocate(index, min_u64(wanted, limit));
    pthread_mutex_lock(&journal->space.lock);
}

static bool fits(struct journal *journal, const struct demand *demand)
{
    return fits_log(&journal->space, demand) &&
           index_needed(journal, demand) <= index_size(journal->rows.index);
}

static struct demand reservation(const struct space *space, enum journal_claim claim,
                                 uint64_t pages)
{
    return (struct demand){claim, space->totals, space->reserved + pages};
}

int journal_reserve(struct journal *journal, enum journal_claim claim, uint64_t pages)
{
    struct space *space = &journal->space;
    int rc = journal_writable(journal);
    struct demand demand;

    if (rc || pages == 0)
        return rc;
    if (pages > SEGMENTS_MAX * SEGMENT_BLOCKS_MAX)
        return -ENOSPC;
    pthread_mutex_lock(&space->lock);
    demand = reservation(space, claim, pages);
    if (fits_log(space, &demand))
        grow_index(journal, &demand);
    demand = reservation(space, claim, pages);
    if (fits(journal, &demand))
        space->reserved += pages;
    else
        rc = -ENOSPC;
    pthread_mutex_unlock(&space->lock);
    return rc;
}

void journal_release(struct journal *journal, uint64_t pages)
{
    pthread_mutex_lock(&journal->space.lock);
    journal->space.reserved -= min_u64(journal->space.reserved, pages);
    pthread_mutex_unlock(&journal->space.lock);
}

static uint64_t price(const struct totals *totals)
{
    return (totals->live + totals->held) * BLOCK + totals->row_bytes;
}

int space_admit(struct journal *journal, enum journal_claim claim, const struct totals *totals)
{
    struct space *space = &journal->space;
    bool checked = claim == JOURNAL_NEW && price(totals) > price(&space->totals);
    struct demand demand = {claim, *totals, 0};
    int rc = 0;

    pthread_mutex_lock(&space->lock);
    demand.reserved = space->reserved;
    if (totals->row_bytes > space->totals.row_bytes || totals->held > space->totals.held)
        if (!checked || fits_log(space, &demand))
            grow_index(journal, &demand);
    demand.reserved = space->reserved;
    if (checked && !fits(journal, &demand))
        rc = -ENOSPC;
    else
        space->totals = *totals;
    pthread_mutex_unlock(&space->lock);
    return rc;
}

void space_provide(struct journal *journal)
{
    struct demand demand;

    pthread_mutex_lock(&journal->space.lock);
    demand = reservation(&journal->space, JOURNAL_NEW, 0);
    grow_index(journal, &demand);
    pthread_mutex_unlock(&journal->space.lock);
}

void journal_get_space(struct journal *journal, struct journal_space *result)
{
    struct index *index = journal->rows.index;
    struct space *space = &journal->space;
    uint64_t page_cost = INDEX_FACTOR * RESERVED_PAGE_PRICE;
    struct demand demand;
    uint64_t wanted;
    uint64_t room;

    pthread_mutex_lock(&space->lock);
    demand = reservation(space, JOURNAL_NEW, 0);
    wanted = index_wanted(journal, &demand);
    *result = (struct journal_space){
        .capacity = space->capacity,
        .available = space->capacity - min_u64(space->capacity, priced_pages(&demand)),
        .live = space->totals.live,
        .held = space->totals.held,
        .reserved = space->reserved,
        .metadata = divide_up(space->totals.row_bytes, BLOCK),
        .standing = space->standing,
    };
    pthread_mutex_unlock(&space->lock);

    room = index_size(index);
    if (journal->read_only || wanted + result->available * page_cost <= room)
        return;
    room += index_host_room(index);
    result->available = min_u64(result->available, (room - min_u64(room, wanted)) / page_cost);
}
