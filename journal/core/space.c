#include "journal/core/space.h"

#include "journal/core/state.h"
#include "util/macros.h"

/* The free ones that appends leave, one to take, the head and the cold one. */
#define SPARE_SEGMENTS (FLOOR_CHUNKS + 3)

/* The rest is slack, which bounds the cleaner's work on a full volume. */
#define USABLE_PERCENT 93

#define STANDING_MIN 512
#define STANDING_MAX 16384

/* Overwrites may break chunks up, and so add rows, until the slack is down to this. */
#define CEILING_PERCENT 96

/* What the index's file must have for rows, in each layout. */
struct index_costs {
    uint64_t reserved_page; /* the price of a chunk of one page, and of two small rows */
    uint64_t held_page;     /* that of a page's share of a large fallocated file */

    /* Quarters of a byte for each byte of price. */
    uint64_t wanted;   /* with room to spare */
    uint64_t needed;   /* without */
    uint64_t promised; /* for the small rows of reservations, with room to spare */
};

/* LMDB's pages can be a third full. A tree that outgrows its file can be made anew, and compact. */
static const struct index_costs flat_costs = {256, 16, 12, 8, 12};
static const struct index_costs tree_costs = {112, 16, 7, 6, 6};

/* A page that splits an extent changes three rows, and a snapshot saves each in two more. */
static const struct index_costs snapshot_costs = {336, 16, 7, 6, 6};

#define INDEX_STEP_MAX (8 * MIB) /* that it takes beyond what it wants */

/* LMDB also keeps the old copies of two batches' pages. */
#define INDEX_COPIES_MIN_PAGES 128
#define INDEX_COPIES_MAX (16 * MIB)

uint32_t space_payload(const struct superblock *super)
{
    uint32_t headers = super->segment_blocks / 64 + 2;

    return super->segment_blocks - (JOURNAL_CHUNK_PAGES - 1) - headers;
}

static uint64_t usable_pages(const struct superblock *super)
{
    uint64_t spare = SPARE_SEGMENTS + (has_archive(super) ? ARCHIVE_SPARE_SEGMENTS : 0);

    return (segment_count(super) - spare) * space_payload(super) * USABLE_PERCENT / 100;
}

static uint64_t standing_pages(const struct superblock *super)
{
    return min_u64(max_u64(usable_pages(super) / 128, STANDING_MIN), STANDING_MAX);
}

static uint64_t row_pages(bool archived, const struct totals *totals)
{
    return archived ? archive_blocks(totals->row_bytes) : divide_up(totals->row_bytes, BLOCK);
}

bool space_holds(const struct superblock *super, const struct totals *totals)
{
    return totals->live + totals->held + row_pages(has_archive(super), totals) +
               standing_pages(super) <=
           usable_pages(super);
}

static void resize_locked(struct space *space, const struct superblock *super)
{
    space->archived = has_archive(super);
    if (super->incompatible & JOURNAL_FEATURE_SNAPSHOTS)
        space->has_snapshots = true;
    space->standing = standing_pages(super);
    space->capacity = usable_pages(super) - space->standing;
}

void space_resize(struct space *space, const struct superblock *super)
{
    pthread_mutex_lock(&space->lock);
    resize_locked(space, super);
    pthread_mutex_unlock(&space->lock);
}

static bool would_fit_locked(const struct space *space, const struct superblock *super)
{
    struct totals promised = space->totals;

    promised.held += space->reserved;
    return space_holds(super, &promised);
}

bool space_would_fit(struct space *space, const struct superblock *super)
{
    bool fit;

    pthread_mutex_lock(&space->lock);
    fit = would_fit_locked(space, super);
    pthread_mutex_unlock(&space->lock);
    return fit;
}

bool space_lower(struct space *space, const struct superblock *super)
{
    bool fit;

    pthread_mutex_lock(&space->lock);
    fit = would_fit_locked(space, super);
    if (fit)
        resize_locked(space, super);
    pthread_mutex_unlock(&space->lock);
    return fit;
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

static uint64_t priced_pages(const struct space *space, const struct demand *demand)
{
    return log_pages(demand) + row_pages(space->archived, &demand->totals);
}

/* What is left for JOURNAL_REPLACE. Negative if the demand is past that. */
static int64_t replaceable(const struct space *space, const struct demand *demand)
{
    uint64_t usable = space->capacity + space->standing;
    int64_t pages = (int64_t)(usable - log_pages(demand));
    int64_t with_rows =
        (int64_t)(usable * CEILING_PERCENT / USABLE_PERCENT - priced_pages(space, demand));

    return space->archived && with_rows < pages ? with_rows : pages;
}

static bool fits_log(const struct space *space, const struct demand *demand)
{
    if (demand->claim == JOURNAL_NEW)
        return priced_pages(space, demand) <= space->capacity;
    return replaceable(space, demand) >= 0;
}

static const struct index_costs *costs_of(const struct journal *journal)
{
    if (journal->space.has_snapshots)
        return &snapshot_costs;
    return journal->archived ? &tree_costs : &flat_costs;
}

/* The room for LMDB's old copies, when they may be of `bytes` of rows. */
static uint64_t index_copies(struct journal *journal, uint64_t bytes)
{
    return min_u64(INDEX_COPIES_MIN_PAGES * index_page_size(journal->rows.index) + bytes,
                   INDEX_COPIES_MAX);
}

/* The size of file that is wanted if the rows take `used` bytes of it now. */
static uint64_t index_wanted_with(struct journal *journal, const struct demand *demand,
                                  uint64_t used)
{
    const struct index_costs *costs = costs_of(journal);
    uint64_t rows = max_u64(costs->wanted * demand->totals.row_bytes / 4, used + used / 4);
    uint64_t promised = (demand->reserved + journal->space.standing) * costs->reserved_page +
                        demand->totals.held * costs->held_page;

    return rows + costs->promised * promised / 4 + index_copies(journal, 2 * rows);
}

/* What the rows take that nothing but their deletion would give back. */
static uint64_t index_bound(struct journal *journal)
{
    return journal->archived ? 0 : index_used(journal->rows.index);
}

/* The size of file that new data must leave the index, so that all else can go on in it. */
static uint64_t index_wanted(struct journal *journal, const struct demand *demand)
{
    return index_wanted_with(journal, demand, index_bound(journal));
}

/* With a full host, overwrites go on into the margin that index_wanted left. */
static uint64_t index_needed(struct journal *journal, const struct demand *demand)
{
    const struct index_costs *costs = costs_of(journal);
    uint64_t rows = max_u64(costs->needed * demand->totals.row_bytes / 4, index_bound(journal));

    if (demand->claim == JOURNAL_NEW)
        return index_wanted(journal, demand);
    return rows + costs->needed * demand->reserved * costs->reserved_page / 4 +
           index_copies(journal, rows) / 2;
}

/* Drops the lock while the file grows. Takes a little more than it must, to do so seldom. */
static void grow_index(struct journal *journal, const struct demand *demand)
{
    struct index *index = journal->rows.index;
    uint64_t wanted = index_wanted_with(journal, demand, index_used(index));
    uint64_t size = index_size(index);
    uint64_t limit;

    if (wanted <= size)
        return;
    pthread_mutex_unlock(&journal->space.lock);
    limit = size + index_host_room(index);
    if (index_allocate(index, min_u64(wanted + min_u64(wanted / 8, INDEX_STEP_MAX), limit)) != 0)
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

/* Whether the update takes more than it frees. A value that only packs less well takes nothing. */
static bool takes_more(const struct totals *before, const struct totals *after, int64_t growth)
{
    int64_t pages = (int64_t)(after->live + after->held - before->live - before->held);

    return pages * (int64_t)BLOCK + growth > 0;
}

/* A punch may not eat the margin of overwrites and deletes, in the index or in the log. */
static bool split_fits(struct journal *journal, const struct demand *demand, bool takes)
{
    const struct space *space = &journal->space;

    return index_wanted(journal, demand) <= index_size(journal->rows.index) &&
           (!takes || priced_pages(space, demand) <= space->capacity + space->standing / 2);
}

int space_admit(struct journal *journal, enum journal_claim claim, const struct totals *totals,
                int64_t growth)
{
    struct space *space = &journal->space;
    bool takes = takes_more(&space->totals, totals, growth);
    bool checked = claim == JOURNAL_NEW && takes;
    struct demand demand = {claim, *totals, 0};
    int rc = 0;

    pthread_mutex_lock(&space->lock);
    demand.reserved = space->reserved;
    if (growth > 0 || totals->held > space->totals.held)
        if (!checked || fits_log(space, &demand))
            grow_index(journal, &demand);
    demand.reserved = space->reserved;
    if ((checked && !fits(journal, &demand)) ||
        (claim != JOURNAL_REPLACE && growth > 0 && !split_fits(journal, &demand, takes)))
        rc = -ENOSPC;
    else
        space->totals = *totals;
    pthread_mutex_unlock(&space->lock);
    return rc;
}

bool space_allows_tiny(struct journal *journal)
{
    struct demand demand;
    bool allowed;

    if (!journal->archived)
        return false;
    pthread_mutex_lock(&journal->space.lock);
    demand = reservation(&journal->space, JOURNAL_NEW, 0);
    allowed = index_wanted(journal, &demand) <= index_size(journal->rows.index);
    pthread_mutex_unlock(&journal->space.lock);
    return allowed;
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
    uint64_t page_cost = costs_of(journal)->promised * costs_of(journal)->reserved_page / 4;
    struct demand demand;
    uint64_t wanted;
    uint64_t room;

    pthread_mutex_lock(&space->lock);
    demand = reservation(space, JOURNAL_NEW, 0);
    wanted = index_wanted(journal, &demand);
    *result = (struct journal_space){
        .capacity = space->capacity,
        .available = space->capacity - min_u64(space->capacity, priced_pages(space, &demand)),
        .replaceable = replaceable(space, &demand) > 0 ? (uint64_t)replaceable(space, &demand) : 0,
        .live = space->totals.live,
        .held = space->totals.held,
        .reserved = space->reserved,
        .metadata = row_pages(space->archived, &space->totals),
        .standing = space->standing,
    };
    pthread_mutex_unlock(&space->lock);

    room = index_size(index);
    if (journal->read_only || wanted + result->available * page_cost <= room)
        return;
    room += index_host_room(index);
    result->available = min_u64(result->available, (room - min_u64(room, wanted)) / page_cost);
}
