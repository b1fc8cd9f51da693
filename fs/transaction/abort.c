#include "fs/transaction/abort.h"

#include "fs/core/flush.h"
#include "fs/transaction/hub.h"
#include "fs/transaction/owner.h"
#include "fs/transaction/purge.h"
#include "fs/transaction/undo.h"
#include "util/log.h"

#include <inttypes.h>
#include <stdio.h>

void abort_log(struct transaction *transaction, const struct abort *abort)
{
    static const char *const deeds[] = {
        [ABORT_DISCARDED] = "discarded another's transaction",
        [ABORT_CLOSED] = "closed it without a sync",
        [ABORT_DIED] = "ended in mid-transaction",
        [ABORT_COMMAND_FAILED] = "ran a command that failed",
    };
    struct hub *hub = transaction->hub;
    char label[INODE_LABEL_SIZE];
    char name[PROC_NAME_SIZE];
    char who[64] = "a process that cannot be seen";

    if (abort->cause == ABORT_REQUESTED) {
        hub->counters.discarded++;
        return;
    }
    *(abort->cause == ABORT_CLOSED ? &hub->counters.dropped_at_close : &hub->counters.aborted) += 1;
    if (!abort->name)
        proc_name(abort->by->process, name);
    if (abort->by->process)
        snprintf(who, sizeof(who), "process %d (%s)", abort->by->process,
                 abort->name ? abort->name : name);
    log_line(LOG_WARNING, "%s: uncommitted changes are dropped: %s %s",
             inode_label(transaction->content->inode, label), who, deeds[abort->cause]);
}

void abort_cast_doubt(struct transaction *transaction, const struct caller *spared,
                      enum doubt doubt)
{
    FOR_EACH_PARTY (party, transaction) {
        bool owners = spared && (party->member || owner_uses(spared, party));

        if (party->doubt == DOUBT_NONE)
            party->unexcused.count = 0;
        if (party_may_store(party) && !owners && doubt > party->doubt)
            party->doubt = doubt;
    }
}

/* The opens that would carry on with the work, as if its first part were still there. */
static void spoil_members(struct transaction *transaction)
{
    FOR_EACH_PARTY (party, transaction) {
        if (!party->member || party->ended)
            continue;
        party->spoiled = true;
        party->lost_owner = transaction->owner.kind == OWNER_BEGUN ? transaction->owner.process : 0;
    }
}

/*
 * The kernel cannot be made to refuse a store, so the survivors' are caught until they are gone.
 * That would catch a stranger's too, which must not be lost.
 */
static bool only_survivors_can_store(struct transaction *transaction, pid_t gone)
{
    bool any = false;

    FOR_EACH_PARTY (party, transaction) {
        if (party->ended || !party_may_store(party))
            continue;
        if (!party->spoiled)
            return false;
        any = true;
    }
    for (size_t i = 0; any && i < transaction->beginners.count; i++) {
        const struct watch *beginner = transaction->beginners.items[i];

        any = watch_process(beginner) == gone || watch_is_over(beginner);
    }
    return any;
}

static void end(struct transaction *transaction, enum transaction_state state)
{
    pthread_mutex_lock(&transaction->content->writeback);
    state_end(transaction, state);
    pthread_mutex_unlock(&transaction->content->writeback);
    flush_list(transaction->content); /* for its times */
}

/* On a flagged file, programs keep out of each other's way with locks. */
static void suspect_lock_holders(struct transaction *transaction, const struct abort *abort)
{
    bool had_lock = abort->held_lock || (transaction->mapped_locker && !transaction->lock_file);
    enum lock_grade grade = LOCK_GRADE_NONE;

    if (abort->cause == ABORT_DIED)
        grade = abort->held_lock ? LOCK_GRADE_SHARED : LOCK_GRADE_ELSEWHERE;
    else if (abort->cause == ABORT_CLOSED && (had_lock || !abort->by->process))
        grade = LOCK_GRADE_SHARED;
    else if (abort->cause == ABORT_CLOSED && transaction->lock_file)
        grade = LOCK_GRADE_ELSEWHERE;
    if (!grade || !state_is_flagged(transaction) || !hub_owes_purge(transaction))
        return;
    if (!transaction->suspicion || grade < transaction->suspicion)
        transaction->suspicion = grade;
    transaction->suspicion_spares = abort->by->process;
}

/* Nothing shows who got the mutex next, or who has read the changes. */
static void spoil_mutex_heirs(struct transaction *transaction, const struct abort *abort)
{
    if (!transaction->mutex || abort->held_lock ||
        (abort->cause != ABORT_DIED && abort->cause != ABORT_CLOSED))
        return;
    FOR_EACH_PARTY (party, transaction)
        party->spoiled |= !owner_uses(abort->by, party);
}

/*
 * A lock shows that the stores were its holder's, so it cannot excuse the holder, who lives on and
 * may have inherited any of the opens.
 */
static void doubt_locker(struct transaction *transaction)
{
    FOR_EACH_PARTY (party, transaction) {
        if (!transaction->locker || party->doubt != DOUBT_UNLESS_LOCKED ||
            party_lacks_excuse(party, transaction->locker))
            continue;

        pid_t *slot = party->opener == transaction->locker ? NULL : ARRAY_ADD(&party->unexcused);

        if (slot)
            *slot = transaction->locker;
        else
            party->doubt = DOUBT_ALWAYS;
    }
}

static void mark_parties(struct transaction *transaction, const struct abort *abort, bool dropped)
{
    bool requested = abort->cause == ABORT_REQUESTED;
    bool founded = state_has_founder(transaction);
    enum doubt doubt = abort->held_lock ? DOUBT_UNLESS_LOCKED : DOUBT_ALWAYS;

    if (dropped && transaction->untraced)
        abort_cast_doubt(transaction, requested ? abort->by : NULL, doubt);
    if (dropped && transaction->untraced && abort->cause == ABORT_CLOSED)
        doubt_locker(transaction);
    if (dropped && doubt > transaction->stale_doubt)
        transaction->stale_doubt = doubt;
    if (dropped && !founded) {
        suspect_lock_holders(transaction, abort);
        spoil_mutex_heirs(transaction, abort);
    }
    if (!requested && (founded ? abort->owner_leaves : dropped))
        spoil_members(transaction);
    if (abort->cause == ABORT_DISCARDED || requested)
        owner_clear_marks(transaction, abort->by);
}

static void move_on(struct transaction *transaction, const struct abort *abort, bool dropped)
{
    bool requested = abort->cause == ABORT_REQUESTED;

    if (state_has_founder(transaction) && !abort->owner_leaves) {
        state_restart(transaction, dropped && !requested ? TRANSACTION_SPOILED : TRANSACTION_OPEN);
    } else if (!requested && state_has_founder(transaction) && !state_is_flagged(transaction) &&
               only_survivors_can_store(transaction, transaction->owner.process)) {
        end(transaction, TRANSACTION_OWNERLESS);
    } else {
        end(transaction, TRANSACTION_IDLE);
    }
}

/* What could not be undone must never be flushed, so the file stays out of the flusher's reach. */
static void fail(struct transaction *transaction, int rc)
{
    char label[INODE_LABEL_SIZE];

    log_line(LOG_ERR, "%s: its changes cannot be undone, and it takes no more: %s",
             inode_label(transaction->content->inode, label), strerror(-rc));
    spoil_members(transaction);
    end(transaction, TRANSACTION_OWNERLESS);
    ranges_add(&transaction->unlisted, 0, PAGER_MAX_SIZE);
    state_add_stores(transaction);
}

int abort_transaction(struct transaction *transaction, const struct abort *abort)
{
    if (abort->unflushed)
        ranges_add(&transaction->unlisted, 0, PAGER_MAX_SIZE);

    int undone = undo_all(transaction);

    if (undone < 0) {
        fail(transaction, undone);
        return undone;
    }

    /* A change that failed half-way may have left nothing, and its maker must still be told. */
    bool dropped = undone || transaction->state == TRANSACTION_SPOILED;

    if (undone)
        abort_log(transaction, abort);
    mark_parties(transaction, abort, dropped);
    move_on(transaction, abort, dropped);
    return 0;
}

void abort_ownerless(struct transaction *transaction)
{
    if (transaction->state != TRANSACTION_OWNERLESS)
        return;

    int undone = undo_all(transaction);

    if (undone > 0)
        abort_cast_doubt(transaction, NULL, DOUBT_ALWAYS);
    if (undone >= 0)
        end(transaction, TRANSACTION_IDLE);
}
