/* When to clean, and what. */
#include "journal/core/cleaner.h"

#include "journal/core/checkpoint.h"
#include "journal/core/state.h"
#include "journal/core/stock.h"
#include "util/clock.h"
#include "util/log.h"
#include "util/macros.h"

#include <unistd.h>

/*
 * The fullest segment that is worth cleaning, against the payload. A full volume's average lies
 * between the two, so a waiting writer always finds one, and the thread does no work for little.
 */
#define URGENT_PERCENT 97
#define BACKGROUND_PERCENT 90

/* How long a writer waits for readers and for adopted handles to let go of their segments. */
#define PATIENCE (10 * SECOND)
#define RETRY_US 500

/* Returns 1 if it cleaned a segment, and 0 if none is worth it or its pages have nowhere to go. */
static int clean_one(struct journal *journal, unsigned percent, bool greedy)
{
    uint32_t payload = space_payload(&journal->volume.super);
    struct victim_rule rule = {payload, payload * percent / 100,
                               space_totals(&journal->space).clock, greedy};
    uint64_t victim = segments_pin_victim(&journal->segments, &rule);
    struct segment after;
    int rc;

    if (victim == NO_SEGMENT)
        return 0;
    rc = evacuate_segment(journal, victim, FLOOR_CLEANER);
    segments_get(&journal->segments, victim, &after);
    if (after.live == 0 && after.unadopted == 0)
        counter_add(&journal->counters.segments_cleaned, 1);
    else if (rc == 0)
        segments_stick(&journal->segments, victim);
    segments_unpin(&journal->segments, victim, 0);
    if (rc == NO_ROOM)
        return 0;
    return rc ? rc : 1;
}

/* Frees drained segments. Returns 1 if there were any to free. */
static int free_drained(struct journal *journal)
{
    enum awaited awaited = segments_awaited(&journal->segments);
    int rc;

    if (awaited == AWAITS_NOTHING)
        return 0;
    rc = awaited == AWAITS_COMMIT ? commit_now(journal) : checkpoint_now(journal);
    return rc ? rc : 1;
}

static int checkpoint_step(struct journal *journal)
{
    int rc = checkpoint_now(journal);

    return rc ? rc : 1;
}

/* With no chunks worth moving, what is left to free is the archive's stock, or its old segments. */
static bool rows_could_give_room(struct journal *journal)
{
    return journal->archived && (journal->archive.owed || (journal->segments.free > FLOOR_RECORDS &&
                                                           checkpoint_hurry_sweep(journal)));
}

/* The cheapest next step towards a free segment. Returns 0 if there is none. */
static int step(struct journal *journal, bool urgent)
{
    int rc = journal_writable(journal);

    if (rc == 0)
        rc = free_drained(journal);
    if (rc == 0 && (stock_wants_sweep(journal) || stock_is_due(journal, 2)))
        rc = checkpoint_step(journal);
    if (rc == 0)
        rc = clean_one(journal, urgent ? URGENT_PERCENT : BACKGROUND_PERCENT, urgent);
    if (rc == 0 && urgent && rows_could_give_room(journal))
        rc = checkpoint_step(journal);
    return rc;
}

/* Steps that a sound volume cannot need for one segment: a bound, so that nothing spins. */
static uint64_t step_limit(struct journal *journal)
{
    struct superblock super = journal_superblock(journal);

    return 64 + 4 * min_u64(segment_count(&super), 256);
}

/* Returns 1 once `wanted` segments are free, and 0 if it can do no more for now. */
static int work_until(struct journal *journal, uint64_t wanted)
{
    uint64_t steps = step_limit(journal);
    int rc = 1;

    journal->clean_waiters++;
    pthread_mutex_lock(&journal->clean_lock);
    journal->clean_waiters--;
    while (rc > 0 && journal->segments.free < wanted)
        rc = steps-- ? step(journal, true) : 0;
    pthread_mutex_unlock(&journal->clean_lock);
    cleaner_nudge(journal);
    return rc;
}

int cleaner_free(struct journal *journal, uint64_t wanted)
{
    int rc = 0;

    for (uint64_t have = 0; rc == 0 && have <= journal->segments.free;) {
        have = journal->segments.free + 1;
        rc = work_until(journal, wanted);
    }
    return rc > 0 ? 0 : rc ? rc : -ENOSPC;
}

int cleaner_make_room(struct journal *journal)
{
    uint64_t start = clock_now();
    int rc = work_until(journal, FLOOR_CHUNKS + 1);
    /* Not from `start`: on a slow device, the queue for the cleaner alone can take that long. */
    uint64_t deadline = clock_now() + PATIENCE;

    if (rc == 0)
        segments_unstick(&journal->segments);
    while (rc == 0 && clock_now() < deadline) {
        usleep(RETRY_US);
        rc = work_until(journal, FLOOR_CHUNKS + 1);
    }
    count_stall(journal, start);
    if (rc)
        return rc < 0 ? rc : 0;
    log_line(LOG_ERR, "the cleaner can free no segment; run pagerfs fsck");
    return -EIO;
}

void cleaner_help(struct journal *journal)
{
    uint64_t start;

    if (journal->repair || journal->segments.free >= FLOOR_CHUNKS)
        return;
    start = clock_now();
    work_until(journal, FLOOR_CHUNKS);
    count_stall(journal, start);
}

/* The thread starts below this many free segments. Those that it keeps free are not slack. */
static uint64_t low_mark(struct journal *journal)
{
    struct superblock super = journal_superblock(journal);

    return FLOOR_CHUNKS + 2 + min_u64(segment_count(&super) / 128, 32);
}

void cleaner_nudge(void *context)
{
    struct journal *journal = context;

    if (journal->segments.free < low_mark(journal))
        worker_wake(&journal->cleaner, 0);
}

void cleaner_behind(void *context)
{
    struct journal *journal = context;
    uint64_t wanted = low_mark(journal) * 5 / 4;
    uint64_t steps = step_limit(journal);
    int rc = 1;

    /* A writer that waits takes over, and wakes this again when it has its room. */
    while (rc > 0 && steps-- && journal->segments.free < wanted && !journal->clean_waiters &&
           !journal->cleaner.stopping) {
        pthread_mutex_lock(&journal->clean_lock);
        rc = step(journal, false);
        pthread_mutex_unlock(&journal->clean_lock);
    }
}

int journal_clean(struct journal *journal)
{
    int cleaned = journal->repair ? -EROFS : journal_writable(journal);
    int rc;

    if (cleaned)
        return cleaned;
    pthread_mutex_lock(&journal->clean_lock);
    /* The cold stream may need the very segment that is waiting to be freed. */
    rc = journal->segments.free > FLOOR_RECORDS ? 0 : free_drained(journal);
    cleaned = rc < 0 ? rc : clean_one(journal, URGENT_PERCENT, false);
    rc = cleaned > 0 ? free_drained(journal) : 0;
    pthread_mutex_unlock(&journal->clean_lock);
    return rc < 0 ? rc : cleaned;
}
