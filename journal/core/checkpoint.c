/*
 * A checkpoint goes one of two ways.
 *
 * Usually it cuts a record and freezes the overlay at the same instant, so that the frozen overlay
 * is exactly the log up to one mark. Updates go on into a new overlay while the log is flushed and
 * the frozen one is stored. That may take many LMDB batches, and a crash between two is harmless:
 * replay starts from the old mark, and a change sets a whole row, so applying it again is the same.
 *
 * A *restart* writes no record. It stops all appends, stores the overlay, and starts a new chain.
 * It is for the open (J6), and for a log too full to take a record, where only a checkpoint can
 * free a segment and so must not need one. What no record holds cannot be replayed, so then the
 * index takes it all in one batch (J2).
 *
 * In format 2 either kind stores the overlay in the archive, and then an anchor, before the index.
 * The anchor is what counts, so the index may always take many batches.
 */
#include "journal/core/checkpoint.h"

#include "journal/archive/anchor.h"
#include "journal/archive/rebuild.h"
#include "journal/core/cleaner.h"
#include "journal/core/state.h"
#include "journal/core/stock.h"
#include "util/clock.h"
#include "util/invariant.h"
#include "util/macros.h"

/*
 * A checkpoint is due at any of these, and updates wait for one at twice the first. That one bounds
 * memory. The others bound the time of a replay, as one row may change in any number of records.
 */
#define OVERLAY_DUE (6 * MIB)
#define FRAMES_DUE 8192
#define RECORD_BYTES_DUE (32 * MIB)

/* More frames or chunks than there can be between two checkpoints. */
#define RESTART_GAP (UINT64_C(1) << 32)

enum stage {
    STAGE_AT_REST,    /* between checkpoints; an overlay is frozen only if storing it failed */
    STAGE_STORING,    /* the index is about to take the frozen overlay */
    STAGE_RESTARTING, /* the same, and a new chain is about to start */
    STAGE_STORED,     /* the log before the mark is about to be given up */
};

/* What each stage promises. The caller has checkpoint_lock, or is the open. */
static void check_stage(struct journal *journal, enum stage stage, const struct mark *mark)
{
    const struct log *log = &journal->log;

    if (!CHECK_INVARIANTS)
        return;
    switch (stage) {
    case STAGE_AT_REST:
        /* J2: a change leaves memory only for the index, so a frozen one is not forgotten. */
        INVARIANT(journal->frozen || journal->rows.frozen.bytes == 0 || journal->failure);
        INVARIANT(journal->frozen || !journal->frozen_archived || journal->failure);
        return;
    case STAGE_STORING:
        INVARIANT(journal->frozen && mark->sequence + 1 == mark->head.sequence); /* J1 */
        INVARIANT(!journal->archived || journal->frozen_archived ||
                  journal->archive.owed >= journal->rows.frozen.price); /* J8 */
        INVARIANT(log->durable >= mark->sequence);                      /* J2 */
        break;
    case STAGE_RESTARTING:
        INVARIANT(!log->open && log->closed_count == 0);     /* J2: every chunk that a row names */
        INVARIANT(mark->head.sequence > log->head.sequence); /* J6 */
        INVARIANT(mark->next_chunk > log->next_chunk);       /* J6 */
        break;
    case STAGE_STORED:
        INVARIANT(!journal->frozen && journal->rows.frozen.bytes == 0);
        /* J4: replay will not ask for the frames that may now be overwritten. */
        INVARIANT(journal_stored_checkpoint(journal).start.sequence == mark->head.sequence);
        INVARIANT(journal->commits.checkpoint <= mark->head.sequence);
        break;
    }
    INVARIANT(mark->update <= journal->rows.applied);
}

static struct checkpoint describe(struct journal *journal, const struct mark *mark)
{
    return (struct checkpoint){
        .salt = journal->volume.super.salt,
        .start = mark->head,
        .reach = mark->sequence,
        .next_chunk = mark->next_chunk,
        .fresh = segments_fresh(&journal->segments, 0),
    };
}

/*
 * A damaged index or anchor can make an open fall back to the checkpoint before. The seal shows
 * that up, so it must be durable before the frames since that checkpoint are overwritten.
 */
static int release_log(struct journal *journal, const struct mark *mark)
{
    int rc;

    check_stage(journal, STAGE_STORED, mark);
    rc = commit_seal(journal, false);
    if (rc)
        return rc;
    journal->commits.checkpoint = mark->head.sequence;
    segments_advance(&journal->segments, mark->update, mark->head.sequence);
    if (journal->archived)
        archive_release(&journal->archive, stock_margin(journal));
    counter_add(&journal->counters.checkpoints, 1);
    return 0;
}

static int fail_index(struct journal *journal, int rc)
{
    journal_fail(journal, rc,
                 rc == -EBADMSG ? "the index is damaged, and needs pagerfs fsck"
                                : "cannot write the index");
    return rc == -EBADMSG || rc == -ENOSPC ? rc : -EIO;
}

/* An anchor whose write failed may still be found, so its frames stay, and are not written again.
 */
static int store_in_archive(struct journal *journal, const struct mark *mark, bool sweeps)
{
    struct archive *archive = &journal->archive;
    uint64_t last = archive->anchor.edition.last.sequence;
    struct anchor anchor;
    int rc = 0;

    if (!journal->frozen_archived)
        rc = archive_append(archive, sweeps ? journal->rows.index : NULL, &journal->rows.frozen);
    if (rc)
        return rc == -EBADMSG ? fail_index(journal, rc) : rc;
    journal->frozen_archived = true;
    anchor = archive->anchor;
    anchor.generation++;
    anchor.checkpoint = describe(journal, mark);
    if (anchor.edition.last.sequence != last)
        rc = commit_flush(journal); /* J9 */
    if (rc == 0)
        rc = anchor_write(&journal->volume, &anchor);
    if (rc == 0)
        rc = commit_flush(journal); /* J9 */
    if (rc)
        return rc;
    archive->anchor = anchor;
    counter_add(&journal->counters.archive_bytes, 2 * BLOCK);
    counter_add(&journal->counters.written_bytes, 2 * BLOCK);
    return 0;
}

static int store_in_index(struct journal *journal, const struct mark *mark, bool atomic)
{
    struct checkpoint checkpoint = describe(journal, mark);
    struct archive *archive = &journal->archive;
    struct rows *rows = &journal->rows;

    if (!journal->archived)
        return index_apply(rows->index, &rows->frozen, &checkpoint, atomic);
    return apply_edition(rows->index, &rows->frozen, &archive->anchor.edition, checkpoint.salt,
                         &archive->ring);
}

static void thaw(struct journal *journal)
{
    rows_thaw(&journal->rows);
    journal->frozen = journal->frozen_archived = false;
}

/* After an error that does not fail the journal, the overlay stays frozen for the next try. */
static int store_frozen(struct journal *journal)
{
    const struct mark *mark = &journal->frozen_mark;
    int rc = commit_reach(journal, mark);

    if (rc)
        return rc;
    check_stage(journal, STAGE_STORING, mark);
    rc = journal->archived ? store_in_archive(journal, mark, true) : 0;
    if (rc)
        return rc;
    rc = store_in_index(journal, mark, false);
    if (rc)
        return rc == -ENOMEM ? rc : fail_index(journal, rc);
    thaw(journal);
    return release_log(journal, mark);
}

static int flush_every_frame(struct journal *journal)
{
    int rc;

    log_close_frame(&journal->log);
    rc = log_write(&journal->log, UINT64_MAX);
    return rc ? rc : commit_flush(journal);
}

/*
 * Freezes the overlay without a record, and says where the new chain starts. A crash may have left
 * frames and chunks whose numbers nothing recorded, so the new ones start far beyond any of them.
 */
static void freeze_unlogged(struct journal *journal, uint64_t past, struct mark *mark)
{
    struct log *log = &journal->log;
    uint64_t first = max_u64(max_u64(log->head.sequence, log->next_chunk), past) + RESTART_GAP;

    pthread_mutex_lock(&journal->rows.apply_lock);
    rows_mark_logged(&journal->rows);
    rows_freeze(&journal->rows);
    mark->update = journal->rows.applied;
    pthread_mutex_unlock(&journal->rows.apply_lock);
    mark->sequence = log->head.sequence - 1;
    mark->head.address = log->head.address;
    mark->head.sequence = mark->next_chunk = first;
    journal->commits.record_bytes = 0;
}

static void start_chain(struct journal *journal, const struct mark *mark)
{
    log_move_head(&journal->log, &mark->head);
    journal->log.next_chunk = mark->next_chunk;
    pthread_mutex_lock(&journal->commits.flush_lock);
    journal->log.durable = mark->head.sequence - 1;
    journal->commits.sealed_segment = segment_of(&journal->volume, mark->head.address);
    pthread_mutex_unlock(&journal->commits.flush_lock);
    commit_acknowledge(journal, mark);
}

/*
 * With append_lock held throughout, so nothing else is appended or committed. `atomic` if the
 * overlay has changes that the log lacks.
 */
static int restart(struct journal *journal, uint64_t past, bool atomic)
{
    struct mark mark;
    /* No frame that is already in the log can claim to follow a random checksum (J6). */
    int rc = random_bytes(&mark.head.previous, sizeof(mark.head.previous));

    if (rc == 0)
        rc = flush_every_frame(journal);
    if (rc)
        return rc;
    freeze_unlogged(journal, past, &mark);
    check_stage(journal, STAGE_RESTARTING, &mark);
    /* The open does not wait for the sweep. */
    rc = journal->archived ? store_in_archive(journal, &mark, atomic && !journal->repair) : 0;
    if (rc) {
        journal_fail(journal, rc, "cannot write the rows to the log");
        return rc;
    }
    rc = store_in_index(journal, &mark, atomic);
    if (rc == 0)
        thaw(journal);
    /* Again, for LMDB's other meta page: no replay could get here from the checkpoint in it. */
    if (rc == 0 && !journal->archived)
        rc = store_in_index(journal, &mark, true);
    if (rc)
        return fail_index(journal, rc);
    start_chain(journal, &mark);
    return release_log(journal, &mark);
}

static int checkpoint_restart(struct journal *journal, uint64_t past, bool atomic)
{
    int rc;

    pthread_mutex_lock(&journal->log.append_lock);
    rc = restart(journal, past, atomic);
    pthread_mutex_unlock(&journal->log.append_lock);
    return rc;
}

/* Rows that came and went since the checkpoint had been refunded, and must not be owed again. */
static void drop_idle_deletions(struct rows *rows)
{
    struct entry *next;

    for (struct entry *entry = overlay_first(&rows->active); entry; entry = next) {
        struct journal_row row = {.key.length = entry->key_length};

        next = overlay_next(entry);
        if (!entry->deleted)
            continue;
        memcpy(row.key.bytes, entry->bytes, entry->key_length);
        if (index_get(rows->index, &row) == -ENOENT) {
            overlay_remove(&rows->active, entry);
            free(entry);
        }
    }
    rows->active_bytes = rows->active.bytes;
}

int checkpoint_recovered(struct journal *journal, uint64_t sequence)
{
    INVARIANT(journal->rows.pending_bytes == 0); /* J2: the log has it all, so batches will do */
    if (!journal->archived)
        return checkpoint_restart(journal, sequence, false);
    drop_idle_deletions(&journal->rows);
    journal->archive.owed = journal->rows.active.price; /* the last open had it in stock (J8) */
    /* How much the replayed records removed is not known. No checkpoint lets more go by. */
    journal->archive.removed = journal->replayed ? 2 * stock_limit(journal) : 0;
    /* Until a repair has counted again, no segment is known to be free for the archive. */
    journal->restart_owed = journal->repair;
    journal->restart_past = sequence;
    return journal->repair ? 0 : checkpoint_restart(journal, sequence, false);
}

static int checkpoint_locked(struct journal *journal, bool even_if_idle)
{
    struct mark *mark = &journal->frozen_mark;
    /* There is room for one frozen overlay, so one that an error left behind goes first. */
    int rc = journal->frozen ? store_frozen(journal) : 0;

    if (journal->restart_owed) {
        journal->restart_owed = false;
        return checkpoint_restart(journal, journal->restart_past, true);
    }
    if (rc == 0)
        rc = commit_cut(journal, true, mark);
    if (rc)
        return rc == NO_ROOM ? checkpoint_restart(journal, 0, true) : rc;
    /* Nothing has happened since the last one, so an idle volume writes nothing. */
    if (journal->rows.frozen.bytes == 0 && mark->head.sequence == journal->commits.checkpoint &&
        !journal->archive.behind && !even_if_idle) {
        commit_acknowledge(journal, mark);
        return 0;
    }
    journal->frozen = true;
    return store_frozen(journal);
}

/* Checkpoints if `needed` still holds when its turn comes. */
static int checkpoint_if(struct journal *journal, bool (*needed)(struct journal *))
{
    int rc = 0;

    pthread_mutex_lock(&journal->checkpoint_lock);
    if (!needed || needed(journal))
        rc = journal->failure ? -EIO : checkpoint_locked(journal, false);
    check_stage(journal, STAGE_AT_REST, NULL);
    pthread_mutex_unlock(&journal->checkpoint_lock);
    return rc;
}

int checkpoint_now(struct journal *journal)
{
    return checkpoint_if(journal, NULL);
}

int checkpoint_anew(struct journal *journal)
{
    int rc;

    pthread_mutex_lock(&journal->checkpoint_lock);
    rc = journal->failure ? -EIO : checkpoint_locked(journal, true);
    check_stage(journal, STAGE_AT_REST, NULL);
    pthread_mutex_unlock(&journal->checkpoint_lock);
    return rc;
}

int journal_checkpoint(struct journal *journal)
{
    return journal->read_only ? 0 : checkpoint_now(journal);
}

bool checkpoint_hurry_sweep(struct journal *journal)
{
    bool helps;

    pthread_mutex_lock(&journal->checkpoint_lock);
    helps = journal->archived && archive_hurry(&journal->archive);
    pthread_mutex_unlock(&journal->checkpoint_lock);
    return helps;
}

int checkpoint_renew_archive(struct journal *journal)
{
    int rc = journal_writable(journal);

    pthread_mutex_lock(&journal->checkpoint_lock);
    archive_renew(&journal->archive);
    pthread_mutex_unlock(&journal->checkpoint_lock);
    /* The last turn waits for a checkpoint of another thread's, which may have ended the lap. */
    for (bool more = true; rc == 0 && more;) {
        more = journal->archive.behind == UINT64_MAX;
        rc = cleaner_make_room(journal);
        if (rc == 0)
            rc = checkpoint_now(journal);
    }
    return rc;
}

static bool is_due(struct journal *journal)
{
    return journal->rows.active_bytes >= OVERLAY_DUE || stock_is_due(journal, 1) ||
           journal->commits.record_bytes >= RECORD_BYTES_DUE ||
           journal->log.sequence >= journal->commits.checkpoint + FRAMES_DUE;
}

static bool is_overdue(struct journal *journal)
{
    if (journal->manual)
        return is_due(journal);
    return journal->rows.active_bytes >= 2 * OVERLAY_DUE || stock_is_due(journal, 2);
}

void checkpoint_nudge(struct journal *journal)
{
    if (is_due(journal) && !journal->failure)
        worker_wake(&journal->checkpointer, 0);
}

void checkpoint_behind(void *context)
{
    struct journal *journal = context;

    checkpoint_if(journal, is_due);
}

/* A record of up to half a segment always finds room while the cleaner keeps its floor. */
static bool record_is_long(struct journal *journal)
{
    return journal->rows.pending_bytes >=
           min_u64(journal->volume.super.segment_blocks * BLOCK / 2, 2 * MIB);
}

static int write_record(struct journal *journal)
{
    struct mark mark;
    int rc = log_throttle(&journal->log);

    cleaner_help(journal);
    if (rc || !record_is_long(journal))
        return rc;
    rc = commit_cut(journal, false, &mark);
    if (rc == 0)
        worker_wake(&journal->writer, 0);
    return rc == NO_ROOM ? checkpoint_now(journal) : rc;
}

int checkpoint_throttle(struct journal *journal)
{
    int rc = record_is_long(journal) ? write_record(journal) : 0;

    if (rc == 0 && is_overdue(journal)) {
        uint64_t start = clock_now();

        rc = checkpoint_if(journal, is_overdue);
        count_stall(journal, start);
    }
    return rc && journal->failure ? -EROFS : rc;
}
