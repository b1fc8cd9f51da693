/*
 * Replay reads the chain twice, because what a bad frame means depends on frames that come later.
 *
 * A disk may keep any part of what was written since the last flush. So a frame there can have a
 * whole header and torn pages, and must be dropped with all that follows it. A frame that a flush
 * had covered cannot be torn: if it is bad the disk has damaged it, and dropping it would silently
 * undo commits. Each frame says how far the log was durable when it was closed (J5). The first pass
 * reads only headers, and finds the furthest such claim. The second applies the records, and reads
 * the pages of only those frames that lie beyond it.
 */
#include "journal/lifecycle/replay.h"

#include "journal/core/state.h"
#include "journal/lifecycle/reach.h"
#include "journal/log/walk.h"
#include "util/array.h"
#include "util/invariant.h"
#include "util/log.h"
#include "util/macros.h"

#include <inttypes.h>

struct replay {
    struct journal *journal;
    struct walk walk;
    struct position at;     /* the next frame to read */
    struct position resume; /* the frame after the last record */
    uint64_t durable;       /* the last frame known to be durable */
    uint64_t end;           /* the first frame whose header is not whole */
    ARRAY(uint64_t) passed; /* the segments that the chain goes through */
};

/*
 * Gives -EBADMSG for the damage that `error` names; or keeps the message, and lets a repair go on.
 */
static int refuse(const struct journal *journal, struct error *kept, struct error *error)
{
    if (!journal->repair)
        return volume_damaged(error);
    if (kept->text[0] == '\0')
        *kept = *error;
    return 0;
}

static int read_seal(struct replay *replay, struct error *error)
{
    struct journal *journal = replay->journal;
    struct commits *commits = &journal->commits;
    int rc = volume_read_seal(&journal->volume, &commits->seal, &commits->seal_copy);

    if (rc == -EBADMSG) {
        error_set(error, rc, "neither seal of the log is sound");
        return refuse(journal, &journal->log_damage, error);
    }
    if (rc)
        return error_errno(error, rc, "cannot read the log's seal");
    replay->durable = max_u64(replay->durable, commits->seal.durable);
    return 0;
}

/*
 * A frame beyond the break may know that the broken one had been flushed. The segment also holds
 * frames from its earlier uses, which the test of the sequence leaves out. A later segment is not
 * searched: a seal is written whenever a commit finds the head in a new one.
 */
static int look_past_break(struct replay *replay, uint64_t address)
{
    struct walk *walk = &replay->walk;
    uint64_t end = segment_end(&replay->journal->volume, address);

    walk->ahead = FRAME_BLOCKS_MAX;
    while (++address < end) {
        int rc = walk_frame(walk, address);

        if (rc < 0)
            return rc;
        if (rc > 0 && !(walk->frame.flags & FRAME_COLD) && walk->frame.sequence > replay->end &&
            walk->frame.sequence - replay->end < SEGMENT_BLOCKS_MAX)
            replay->durable = max_u64(replay->durable, walk->frame.durable);
    }
    return 0;
}

static int note_segment(struct replay *replay, uint64_t address)
{
    uint64_t segment = segment_of(&replay->journal->volume, address);
    uint64_t *added;

    if (replay->passed.count && replay->passed.items[replay->passed.count - 1] == segment)
        return 0;
    added = ARRAY_ADD(&replay->passed);
    if (added)
        *added = segment;
    return added ? 0 : -ENOMEM;
}

/* The open's checkpoint writes to free segments, and a crash in it will replay this chain again. */
static void keep_chain(const struct replay *replay)
{
    struct journal *journal = replay->journal;
    uint64_t head = replay->resume.address && !journal->repair
                        ? segment_of(&journal->volume, replay->resume.address)
                        : NO_SEGMENT;

    for (size_t i = 0; journal->archived && i < replay->passed.count; i++) {
        if (replay->passed.items[i] != head)
            segments_keep(&journal->segments, replay->passed.items[i], replay->end);
    }
}

/* The first pass: how far the headers go, and how much of that is known to be durable. */
static int find_end(struct replay *replay)
{
    const struct seal *seal = &replay->journal->commits.seal;
    struct position at = replay->at;
    unsigned ahead = replay->walk.ahead;
    int rc = 0;

    while (at.address && (rc = walk_chained_frame(&replay->walk, &at)) > 0) {
        replay->durable = max_u64(replay->durable, replay->walk.frame.durable);
        if ((rc = note_segment(replay, at.address)) != 0)
            break;
        at = walk_next(&replay->walk);
        /* Even a frame that is dropped was written, so its segment is no longer fresh. */
        segments_fresh(&replay->journal->segments,
                       segment_of(&replay->journal->volume, at.address) + 1);
    }
    replay->end = at.sequence;
    replay->journal->was_clean = seal->clean && seal->durable + 1 == at.sequence;
    if (rc == 0 && at.address && !replay->journal->was_clean)
        rc = look_past_break(replay, at.address);
    replay->walk.ahead = ahead;
    return rc;
}

/* Damage to the pages of a durable frame is for their reader to find: the rest is still good. */
static int replay_frame(struct replay *replay)
{
    struct walk *walk = &replay->walk;
    int rc = walk_chained_frame(walk, &replay->at);

    if (rc <= 0)
        return rc ? rc : -EIO; /* it was there a moment ago */
    rc = replay->at.sequence > replay->durable ? walk_verify_data(walk) : 0;
    if (rc == 0)
        rc = walk_gather_record(walk);
    if (rc <= 0)
        return rc;
    rc = rows_replay(&replay->journal->rows, walk->record, walk->record_length);
    if (rc == 0) {
        replay->resume = walk_next(walk);
        replay->journal->replayed++;
    }
    return rc;
}

/* A repair takes a frame that cannot be read for a damaged one, and never for a torn tail. */
static int blame_frame(struct replay *replay, int rc, uint64_t sequence)
{
    if (rc != -EIO || !replay->journal->repair)
        return rc;
    replay->durable = max_u64(replay->durable, sequence);
    return 0;
}

/* Damage since the last flush looks the same, and only the user can know which it was. */
static void report_torn_tail(const struct replay *replay)
{
    if (replay->at.sequence < replay->end)
        log_line(LOG_WARNING,
                 "the log's last writes are incomplete, and are dropped from frame %" PRIu64
                 " on: a crash cut them short or, if a sync had returned, the disk damaged them",
                 replay->at.sequence);
}

static int replay_chain(struct replay *replay, struct error *error)
{
    struct journal *journal = replay->journal;
    int rc = find_end(replay);

    rc = blame_frame(replay, rc, replay->end);
    while (rc == 0 && replay->at.sequence < replay->end) {
        rc = replay_frame(replay);
        if (rc == 0)
            replay->at = walk_next(&replay->walk);
    }
    rc = blame_frame(replay, rc, replay->at.sequence);
    if (rc && rc != -EBADMSG)
        return error_errno(error, rc, "cannot replay the log");
    if (replay->at.sequence > replay->durable) {
        report_torn_tail(replay);
        return 0;
    }
    error_set(error, -EBADMSG,
              "the log breaks off at frame %" PRIu64 " (block %" PRIu64
              "), but was durable up to frame %" PRIu64,
              replay->at.sequence, replay->at.address, replay->durable);
    if (!journal->archived && replay->durable - replay->at.sequence >= NEW_CHAIN_LEAP)
        error_wrap(error, 0, "its index is older than its log");
    return refuse(journal, &journal->log_damage, error);
}

static int check_checkpoint(struct journal *journal, const struct checkpoint *checkpoint,
                            struct error *error)
{
    const struct volume *volume = &journal->volume;
    uint64_t address = checkpoint->start.address;

    if (checkpoint->salt != volume->super.salt) {
        error_set(error, 0, "its index belongs to another log");
        return volume_damaged(error);
    }
    if (address && segment_of(volume, address) >= segment_count(&volume->super)) {
        error_set(error, 0, "its checkpoint lies outside the log");
        return volume_damaged(error);
    }
    return 0;
}

static int check_reach(struct journal *journal, const struct checkpoint *checkpoint,
                       struct error *error)
{
    int rc = journal->log_damage.text[0] ? 0 : check_log_reaches(journal, checkpoint, error);

    return rc == -EBADMSG ? refuse(journal, &journal->log_damage, error) : rc;
}

/* What a replay that succeeded promises the open. */
static void check_replayed(const struct replay *replay)
{
    const struct journal *journal = replay->journal;

    if (!CHECK_INVARIANTS)
        return;
    INVARIANT(replay->resume.sequence <= replay->at.sequence && replay->at.sequence <= replay->end);
    /* J5: no durable frame was dropped in silence. */
    INVARIANT(replay->at.sequence > replay->durable || journal->log_damage.text[0]);
    /* J2: every change in memory came from the log. */
    INVARIANT(journal->rows.pending_bytes == 0 &&
              (journal->rows.frozen.bytes == 0 || journal->read_only));
}

int replay_log(struct journal *journal, uint64_t *known_durable, struct error *error)
{
    struct checkpoint checkpoint = journal_stored_checkpoint(journal);
    struct replay replay = {.journal = journal, .durable = checkpoint.reach};
    int rc = check_checkpoint(journal, &checkpoint, error);

    if (rc)
        return rc;
    if (walk_init(&replay.walk, &journal->volume.device, &journal->volume.super))
        return error_errno(error, -ENOMEM, "cannot replay the log");
    replay.at = replay.resume = checkpoint.start;
    segments_fresh(&journal->segments, checkpoint.fresh);
    rc = read_seal(&replay, error);
    if (rc == 0 && !journal->archived)
        rc = check_reach(journal, &checkpoint, error);
    if (rc == 0)
        rc = replay_chain(&replay, error);
    if (rc == 0)
        check_replayed(&replay);
    counter_add(&journal->counters.read_bytes, replay.walk.read_bytes);
    walk_destroy(&replay.walk);
    keep_chain(&replay);
    free(replay.passed.items);

    /* Frames after the last whole record hold nothing that a row names (J1): write over them. */
    log_move_head(&journal->log, &replay.resume);
    journal->log.next_chunk = checkpoint.next_chunk;
    journal->commits.checkpoint = checkpoint.start.sequence;
    journal->log.durable = min_u64(replay.durable, replay.at.sequence - 1);
    *known_durable = replay.durable;
    return rc;
}

struct census {
    struct journal *journal;
    uint64_t live;
};

static int load_segment(void *context, const struct journal_row *row)
{
    struct census *census = context;
    const struct superblock *super = &census->journal->volume.super;
    uint64_t number = own_key_number(row->key.bytes, row->key.length);
    struct usage usage;

    if (usage_decode(row->value, row->length, &usage) || number >= segment_count(super) ||
        usage.live >= super->segment_blocks)
        return -EBADMSG;
    segments_set_usage(&census->journal->segments, number, &usage, 0);
    census->live += usage.live;
    return 0;
}

static int load_totals(struct journal *journal)
{
    uint8_t value[TOTALS_ROW_SIZE];
    struct journal_row row = {.value = value, .capacity = sizeof(value)};
    struct totals totals;
    int rc;

    own_key(&row.key, OWN_TOTALS);
    rc = journal_get(journal, NULL, &row);
    if (rc == 0)
        rc = totals_decode(&row, &totals);
    if (rc == 0)
        journal->space.totals = totals;
    return rc == -ENOENT ? 0 : rc;
}

int replay_counters(struct journal *journal, struct error *error)
{
    struct census census = {journal, 0};
    int totals = load_totals(journal);
    struct journal_key key;
    int rc;

    own_key(&key, OWN_SEGMENT);
    rc = journal_scan(journal, &key, key.length, load_segment, &census);
    if (rc == 0)
        rc = totals;
    /* A lost row would make a segment with live pages look free. */
    if (rc == 0 && census.live != journal->space.totals.live)
        rc = -EBADMSG;
    if (rc != -EBADMSG)
        return rc ? error_errno(error, rc, "cannot read the index") : 0;
    error_set(error, rc, "the index's counts of used space are not sound");
    return refuse(journal, &journal->counter_damage, error);
}
