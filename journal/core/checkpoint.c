#include "journal/core/checkpoint.h"

#include "journal/core/cleaner.h"
#include "journal/core/state.h"
#include "util/clock.h"
#include "util/macros.h"

/* A checkpoint is due at any of these, and updates wait for one at twice the first. */
#define OVERLAY_DUE (6 * MIB)
#define FRAMES_DUE 8192
#define RECORD_BYTES_DUE (32 * MIB)

/* More frames or chunks than there can be between two checkpoints. */
#define RESTART_GAP (UINT64_C(1) << 32)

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
 * If LMDB's newest meta page is damaged, it falls back to the checkpoint before. The seal shows
 * that up, so it must be durable before the frames since that checkpoint are overwritten.
 */
static int release_log(struct journal *journal, const struct mark *mark)
{
    int rc = commit_seal(journal, false);

    if (rc)
        return rc;
    journal->commits.checkpoint = mark->head.sequence;
    segments_advance(&journal->segments, mark->update, mark->head.sequence);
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

/* After an error that does not fail the journal, the overlay stays frozen for the next try. */
static int store_frozen(struct journal *journal)
{
    const struct mark *mark = &journal->frozen_mark;
    struct checkpoint checkpoint = describe(journal, mark);
    int rc = commit_reach(journal, mark);

    if (rc)
        return rc;
    rc = index_apply(journal->rows.index, &journal->rows.frozen, &checkpoint, false);
    if (rc)
        return rc == -ENOMEM ? rc : fail_index(journal, rc);
    rows_thaw(&journal->rows);
    journal->frozen = false;
    return release_log(journal, mark);
}

static int flush_every_frame(struct journal *journal)
{
    int rc;

    log_close_frame(&journal->log);
    rc = log_write(&journal->log, UINT64_MAX);
    return rc ? rc : commit_flush(journal);
}

/* Freezes the overlay without a record, and says where the new chain starts. */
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
    const struct overlay nothing = {0};
    struct checkpoint checkpoint;
    struct mark mark;
    int rc = random_bytes(&mark.head.previous, sizeof(mark.head.previous));

    if (rc == 0)
        rc = flush_every_frame(journal);
    if (rc)
        return rc;
    freeze_unlogged(journal, past, &mark);
    checkpoint = describe(journal, &mark);
    rc = index_apply(journal->rows.index, &journal->rows.frozen, &checkpoint, atomic);
    /* Again, for LMDB's other meta page: no replay could get here from the checkpoint in it. */
    if (rc == 0)
        rc = index_apply(journal->rows.index, &nothing, &checkpoint, true);
    if (rc)
        return fail_index(journal, rc);
    rows_thaw(&journal->rows);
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

int checkpoint_recovered(struct journal *journal, uint64_t sequence)
{
    return checkpoint_restart(journal, sequence, false);
}

static int checkpoint_locked(struct journal *journal)
{
    struct mark *mark = &journal->frozen_mark;
    int rc = journal->frozen ? store_frozen(journal) : 0;

    if (rc == 0)
        rc = commit_cut(journal, true, mark);
    if (rc)
        return rc == NO_ROOM ? checkpoint_restart(journal, 0, true) : rc;
    if (journal->rows.frozen.bytes == 0 && mark->head.sequence == journal->commits.checkpoint) {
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
        rc = journal->failure ? -EIO : checkpoint_locked(journal);
    pthread_mutex_unlock(&journal->checkpoint_lock);
    return rc;
}

int checkpoint_now(struct journal *journal)
{
    return checkpoint_if(journal, NULL);
}

int journal_checkpoint(struct journal *journal)
{
    return journal->read_only ? 0 : checkpoint_now(journal);
}

static bool is_due(struct journal *journal)
{
    return journal->rows.active_bytes >= OVERLAY_DUE ||
           journal->commits.record_bytes >= RECORD_BYTES_DUE ||
           journal->log.sequence >= journal->commits.checkpoint + FRAMES_DUE;
}

static bool is_overdue(struct journal *journal)
{
    return journal->manual ? is_due(journal) : journal->rows.active_bytes >= 2 * OVERLAY_DUE;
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
