#include "journal/core/commit.h"

#include "journal/core/checkpoint.h"
#include "journal/core/cleaner.h"
#include "journal/core/state.h"
#include "util/clock.h"
#include "util/invariant.h"
#include "util/macros.h"

#include <stdlib.h>

#define SEAL_DELAY SECOND
#define FLUSH_BEHIND (8 * MIB)

void commits_init(struct commits *commits)
{
    group_init(&commits->group);
    pthread_mutex_init(&commits->flush_lock, NULL);
}

void commits_destroy(struct commits *commits)
{
    group_destroy(&commits->group);
    pthread_mutex_destroy(&commits->flush_lock);
}

static int cut_record(struct journal *journal)
{
    size_t length = journal->rows.pending_bytes;
    uint8_t *record;
    int rc;

    if (length == 0)
        return 0;
    /* While the counters may be wrong, no segment is known to be free. */
    if (journal->repair)
        return NO_ROOM;
    record = malloc(length);
    if (!record)
        return -ENOMEM;
    rows_encode_pending(&journal->rows, record);
    rc = log_add_record(&journal->log, record, length);
    free(record);
    if (rc)
        return rc;
    rows_mark_logged(&journal->rows);
    journal->commits.record_bytes += length;
    counter_add(&journal->counters.commits, 1);
    return 0;
}

/* apply_lock keeps updates from ending meanwhile (J1), and append_lock keeps the head still. */
int commit_cut(struct journal *journal, bool freeze, struct mark *mark)
{
    struct log *log = &journal->log;
    int rc;

    pthread_mutex_lock(&log->append_lock);
    pthread_mutex_lock(&journal->rows.apply_lock);
    rc = journal->failure ? -EIO : cut_record(journal);
    if (rc == 0 && freeze) {
        log_close_frame(&journal->log);
        rows_freeze(&journal->rows);
        journal->commits.record_bytes = 0;
    }
    *mark = (struct mark){
        .update = journal->rows.applied,
        .sequence = freeze ? log->head.sequence - 1 : log->last_record,
        .head = log->head,
        .next_chunk = log->next_chunk,
    };
    pthread_mutex_unlock(&journal->rows.apply_lock);
    pthread_mutex_unlock(&log->append_lock);
    return rc;
}

static int flush_locked(struct journal *journal)
{
    uint64_t start = clock_now();
    uint64_t time;
    int rc;

    if (journal->failure)
        return -EIO;
    journal->log.unflushed = 0;
    rc = device_flush(&journal->volume.device);
    time = clock_now() - start;
    counter_add(&journal->counters.flushes, 1);
    counter_add(&journal->counters.flush_ns, time);
    counter_raise(&journal->counters.longest_flush_ns, time);
    /* The host may have dropped what it could not write, so a second try would prove nothing. */
    if (rc)
        return journal_fail(journal, rc, "cannot flush the log");
    journal->commits.seal_flushed = !journal->commits.seal_torn;
    return 0;
}

int commit_flush(struct journal *journal)
{
    int rc;

    pthread_mutex_lock(&journal->commits.flush_lock);
    rc = flush_locked(journal);
    pthread_mutex_unlock(&journal->commits.flush_lock);
    return rc;
}

/*
 * A device may only cache writes until it is flushed. Flushing a stream as it goes lets the device
 * work while the program does, and spares the next commit, anyone's, a long wait.
 */
void commit_write_behind(void *context)
{
    struct journal *journal = context;

    /* A commit meets any error again, and reports it. */
    if (log_write(&journal->log, UINT64_MAX) == 0 && journal->log.unflushed >= FLUSH_BEHIND)
        commit_flush(journal);
}

/* With flush_lock held: checkpoint - 1 <= durable < the head, and no seal is ahead of a flush. */
static void check_commits(const struct journal *journal)
{
    const struct commits *commits = &journal->commits;
    const struct log *log = &journal->log;

    if (!CHECK_INVARIANTS)
        return;
    INVARIANT(commits->checkpoint <= log->durable + 1); /* J2 */
    INVARIANT(log->durable < log->sequence);            /* J5 */
    INVARIANT(commits->seal.durable <= log->durable);   /* J5 */
    INVARIANT(!commits->seal_flushed || !commits->seal_torn);
}

static int seal_locked(struct journal *journal, bool clean)
{
    alignas(BLOCK) uint8_t block[BLOCK];
    struct commits *commits = &journal->commits;
    struct seal seal = {commits->seal.generation + 1, journal->log.durable, clean};
    int rc;

    if (journal->failure)
        return -EIO;
    /* One copy must stay whole through a crash, so the turn passes only after a flush. */
    if (commits->seal_flushed)
        commits->seal_copy ^= 1;
    seal_encode(&seal, journal->volume.super.salt, block);
    rc = device_write(&journal->volume.device, seal_address(commits->seal_copy), block, 1);
    commits->seal_flushed = false;
    commits->seal_torn = rc != 0;
    if (rc) {
        /* An idle volume has no later flush to bring another seal. */
        worker_wake(&journal->sealer, SEAL_DELAY);
        return rc;
    }
    commits->seal = seal;
    check_commits(journal);
    counter_add(&journal->counters.written_bytes, BLOCK);
    return 0;
}

int commit_seal(struct journal *journal, bool clean)
{
    int rc;

    pthread_mutex_lock(&journal->commits.flush_lock);
    rc = seal_locked(journal, clean);
    if (rc == 0)
        rc = flush_locked(journal);
    pthread_mutex_unlock(&journal->commits.flush_lock);
    return rc;
}

/* It is not flushed: it tells only of what already was, and an fsync must cost one flush. */
void commit_seal_behind(void *context)
{
    struct journal *journal = context;
    struct commits *commits = &journal->commits;

    pthread_mutex_lock(&commits->flush_lock);
    if (commits->seal_torn || commits->seal.durable < journal->log.durable)
        seal_locked(journal, false);
    pthread_mutex_unlock(&commits->flush_lock);
}

/*
 * Recovery looks for frames past a damaged one only in its own segment. For damage in a segment
 * that the head has left, a seal speaks in their place.
 */
static void seal_after_flush(struct journal *journal, const struct mark *mark)
{
    uint64_t segment = segment_of(&journal->volume, mark->head.address);

    if (segment != journal->commits.sealed_segment && seal_locked(journal, false) == 0)
        journal->commits.sealed_segment = segment;
    else
        worker_wake(&journal->sealer, SEAL_DELAY);
}

void commit_acknowledge(struct journal *journal, const struct mark *mark)
{
    segments_advance(&journal->segments, mark->update, 0);
    group_acknowledge(&journal->commits.group, mark->update);
}

int commit_reach(struct journal *journal, const struct mark *mark)
{
    struct commits *commits = &journal->commits;
    int rc = log_write(&journal->log, mark->sequence);

    if (rc)
        return rc;
    pthread_mutex_lock(&commits->flush_lock);
    if (journal->log.durable < mark->sequence) {
        rc = flush_locked(journal);
        if (rc == 0) {
            journal->log.durable = mark->sequence;
            seal_after_flush(journal, mark);
        }
    }
    check_commits(journal);
    pthread_mutex_unlock(&commits->flush_lock);
    if (rc == 0)
        commit_acknowledge(journal, mark);
    return rc;
}

int commit_now(struct journal *journal)
{
    struct mark mark;
    int rc;

    if (!group_take_lead(&journal->commits.group, journal->rows.applied))
        return journal->failure ? -EIO : 0;
    rc = commit_cut(journal, false, &mark);
    if (rc == 0)
        rc = commit_reach(journal, &mark);
    group_end_lead(&journal->commits.group);
    return rc == NO_ROOM ? checkpoint_now(journal) : rc;
}

int journal_commit(struct journal *journal)
{
    int rc;

    if (journal->read_only)
        return 0;
    if (journal->rows.pending_bytes)
        cleaner_help(journal);
    rc = commit_now(journal);
    checkpoint_nudge(journal);
    return rc;
}
