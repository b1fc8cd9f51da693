/*
 * First a fence comes down to the new end, so that whatever moves, or is written meanwhile, lands
 * below it. Then each user of the segments above is made to leave in its ordinary way, and they
 * become free by the ordinary rule (J4). So a crash finds nothing that it could not find anyway.
 *
 * A segment that is emptied above the fence gives no room back. So this takes room as a writer of
 * chunks does, and never what the cleaner needs.
 */
#include "journal/core/vacate.h"

#include "journal/core/checkpoint.h"
#include "journal/core/cleaner.h"
#include "journal/core/state.h"
#include "journal/core/stock.h"

#include <inttypes.h>
#include <unistd.h>

/* Passes that move nothing before it gives up: ten seconds for readers and handles to let go. */
#define IDLE_PASSES 200
#define IDLE_PASSES_MANUAL 3
#define IDLE_US 50000

static int make_room(struct journal *journal)
{
    int rc = journal_writable(journal);

    if (rc == 0)
        rc = checkpoint_throttle(journal);
    if (rc == 0 && stock_prepare(journal) != 0)
        rc = -ENOSPC;
    return rc || journal->segments.free > FLOOR_CHUNKS ? rc : cleaner_make_room(journal);
}

/*
 * The archive may lag by a share of the old capacity, which can be more than all of the new one.
 * To catch up takes room, so it does that while there is some.
 */
static int compact_archive(struct journal *journal)
{
    uint64_t charged = archive_blocks(space_totals(&journal->space).row_bytes);
    uint64_t segments;

    pthread_mutex_lock(&journal->checkpoint_lock);
    segments = journal->archive.ring.count;
    pthread_mutex_unlock(&journal->checkpoint_lock);
    if (segments < charged / journal->volume.super.segment_blocks + ARCHIVE_SPARE_SEGMENTS)
        return 0;
    return checkpoint_renew_archive(journal);
}

/* With clean_lock, as the cleaner counts on getting back the segment that it is emptying. */
static int lower_fence(struct journal *journal, uint64_t end)
{
    int rc = 0;

    for (bool down = false; rc == 0 && !down;) {
        rc = make_room(journal);
        pthread_mutex_lock(&journal->clean_lock);
        down = rc == 0 && segments_fence(&journal->segments, end, FLOOR_CHUNKS);
        pthread_mutex_unlock(&journal->clean_lock);
    }
    return rc;
}

/* ---- The users of a segment. One that finds no room stays for the next pass. ---- */

static int move_head(struct journal *journal, uint64_t end)
{
    struct log *log = &journal->log;
    int rc = make_room(journal);

    pthread_mutex_lock(&log->append_lock);
    if (rc == 0 && segment_of(&journal->volume, log->head.address) >= end)
        rc = log_leave_segment(log);
    pthread_mutex_unlock(&log->append_lock);
    return rc == NO_ROOM ? 0 : rc;
}

static void close_cold_segment(struct journal *journal, uint64_t end)
{
    pthread_mutex_lock(&journal->clean_lock);
    if (journal->cold_segment != NO_SEGMENT && journal->cold_segment >= end) {
        segments_close(&journal->segments, journal->cold_segment, 0);
        journal->cold_segment = NO_SEGMENT;
    }
    pthread_mutex_unlock(&journal->clean_lock);
}

/* A segment at a time, so that the sweep never takes all the room from writers. */
static int move_archive(struct journal *journal, uint64_t end)
{
    struct archive *archive = &journal->archive;
    struct sweep last = {.lap = UINT64_MAX};

    for (;;) {
        int rc = make_room(journal);
        struct sweep now;
        bool stays;

        if (rc)
            return rc;
        pthread_mutex_lock(&journal->checkpoint_lock);
        stays = archive_retreat(archive, end);
        now = archive->anchor.edition.sweep;
        pthread_mutex_unlock(&journal->checkpoint_lock);
        if (!stays || (now.lap == last.lap && key_order(&now.key, &last.key) == 0))
            return 0;
        last = now;
        rc = checkpoint_now(journal);
        if (rc)
            return rc;
    }
}

static int move_chunks(struct journal *journal, uint64_t number)
{
    int rc = make_room(journal);

    if (rc)
        return rc;
    pthread_mutex_lock(&journal->clean_lock);
    if (journal->segments.free >= FLOOR_CHUNKS) {
        segments_pin(&journal->segments, number, 0);
        rc = evacuate_segment(journal, number, FLOOR_RECORDS);
        segments_unpin(&journal->segments, number, 0);
    }
    pthread_mutex_unlock(&journal->clean_lock);
    return rc == NO_ROOM ? 0 : rc;
}

/* ---- Passes over the segments above the fence ---- */

static int make_pass(struct journal *journal, uint64_t end)
{
    struct segment segment;
    int rc = move_head(journal, end);

    close_cold_segment(journal, end);
    for (uint64_t n = end; rc == 0 && segments_get(&journal->segments, n, &segment) == 0; n++) {
        if (segment.state == JOURNAL_SEGMENT_USED)
            rc = move_chunks(journal, n);
    }
    if (rc == 0 && journal->archived)
        rc = move_archive(journal, end);
    return rc ? rc : checkpoint_now(journal);
}

struct remains {
    uint64_t load; /* falls whenever anything leaves */
    uint64_t live; /* pages */
};

static struct remains count_remains(struct journal *journal, uint64_t end)
{
    struct remains remains = {0};
    struct segment segment;

    for (uint64_t n = end; segments_get(&journal->segments, n, &segment) == 0; n++) {
        remains.load += (segment.state != JOURNAL_SEGMENT_FREE) + segment.live + segment.unadopted;
        remains.live += segment.live;
    }
    return remains;
}

static int give_up(const struct remains *remains, struct error *error)
{
    if (remains->live == 0)
        return error_set(error, -EBUSY, "the end of the log is still in use; try again");
    return error_set(error, -EBUSY,
                     "%" PRIu64 " pages at the end of the log cannot be moved; run pagerfs scrub",
                     remains->live);
}

static int failed(int rc, struct error *error)
{
    return error_errno(error, rc, "cannot empty the end of the log");
}

static int empty_and_cut(struct journal *journal, uint64_t end, struct error *error)
{
    unsigned patience = journal->manual ? IDLE_PASSES_MANUAL : IDLE_PASSES;
    uint64_t lowest = UINT64_MAX;
    unsigned idle = 0;

    while (!segments_cut(&journal->segments)) {
        struct remains remains = count_remains(journal, end);
        int rc;

        idle = remains.load < lowest ? 0 : idle + 1;
        lowest = min_u64(lowest, remains.load);
        if (idle > patience)
            return give_up(&remains, error);
        if (idle)
            usleep(IDLE_US);
        rc = make_pass(journal, end);
        if (rc)
            return failed(rc, error);
    }
    return 0;
}

int vacate_segments(struct journal *journal, uint64_t end, struct error *error)
{
    struct superblock super = journal_superblock(journal);
    int rc = checkpoint_now(journal);

    if (rc == 0)
        rc = compact_archive(journal);
    if (rc == 0)
        rc = lower_fence(journal, end);
    rc = rc ? failed(rc, error) : empty_and_cut(journal, end, error);
    if (rc) {
        segments_unfence(&journal->segments);
        return rc;
    }
    /* Damage makes an open fall back to the older anchor, meta page or seal: replace both. */
    for (unsigned i = 0; rc == 0 && i < 2; i++)
        rc = checkpoint_anew(journal);
    if (rc == 0)
        return 0;
    segments_extend(&journal->segments, segment_count(&super));
    return failed(rc, error);
}
