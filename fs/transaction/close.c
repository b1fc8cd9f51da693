/* Opens that begin and end, and what their end takes with it. */
#include "fs/transaction/abort.h"
#include "fs/transaction/death.h"
#include "fs/transaction/forks.h"
#include "fs/transaction/hub.h"
#include "fs/transaction/owner.h"
#include "fs/transaction/purge.h"
#include "fs/transaction/queue.h"
#include "fs/transaction/undo.h"

#include <errno.h>

/* Takes the lock that guards `parties`, and returns whether that is `change`. */
static bool lock_parties(struct transaction *transaction)
{
    pthread_mutex_lock(&transaction->hub->lock);
    if (!transaction->guarded)
        return false;
    pthread_mutex_unlock(&transaction->hub->lock);
    pthread_rwlock_wrlock(&transaction->content->change);
    return true;
}

static void unlock_parties(struct transaction *transaction, bool guarded)
{
    if (guarded)
        state_unlock(transaction);
    else
        pthread_mutex_unlock(&transaction->hub->lock);
}

int party_init(struct party *party, struct content *content)
{
    struct transaction *transaction = hub_get(content, true);
    struct caller caller = {0};

    if (!transaction)
        return -ENOMEM;
    party->transaction = transaction;
    if (!party->writable)
        return 0;
    if (transaction->command && party->opener)
        owner_identify(party, party->opener, &caller);

    bool guarded = lock_parties(transaction);

    if (guarded) {
        party->watch = watch_get(party->opener);
        party->member = caller.command && caller.command == transaction->command;
    }
    LIST_INSERT_HEAD(&transaction->parties, party, link);
    unlock_parties(transaction, guarded);
    return 0;
}

/* Its stores could not be told from those of a dead owner's survivors, and must not be caught. */
void party_ready(struct party *party)
{
    struct transaction *transaction = party->transaction;

    if (!party->writable || !transaction->guarded)
        return;
    pthread_rwlock_wrlock(&transaction->content->change);
    if (transaction->state == TRANSACTION_OWNERLESS) {
        state_unlock(transaction);
        transaction_pull(party);
        pthread_rwlock_wrlock(&transaction->content->change);
        abort_ownerless(transaction);
    }
    owner_note_mapped_lock(transaction);
    state_unlock(transaction);
    purge_await(transaction);
}

void fs_settle(struct fs *fs, uint64_t ino, bool cache_too)
{
    struct transaction *transaction = hub_find(fs, ino);

    if (!transaction)
        return;
    death_await_closes(transaction, NULL);
    if (cache_too) {
        pthread_rwlock_wrlock(&transaction->content->change);
        death_review(transaction, 0, REVIEW_USUAL);
        state_unlock(transaction);
        purge_await(transaction);
    }
    hub_put(transaction);
}

/* ---- What depends on an open ---- */

/* Whether anyone is left who could commit stores that have no definite owner. */
static bool has_heirs(struct transaction *transaction, const struct party *ended)
{
    bool locked = ended->opener && (ended->opener == transaction->locker ||
                                    ended->opener == transaction->mapped_locker);

    /* Without a pid, its end cannot be told from a death. */
    if (!ended->opener && transaction->owner.kind == OWNER_STORES)
        return false;
    FOR_EACH_PARTY (party, transaction) {
        if (party != ended && !party->ended && party_may_store(party) &&
            (!locked || party->opener == ended->opener))
            return true;
    }
    return false;
}

static bool is_abandoned(struct transaction *transaction, const struct party *ended)
{
    if (state_has_founder(transaction))
        return ended == transaction->founder || state_find_guest(transaction, ended, 0);
    if (transaction->owner.kind == OWNER_WRITER)
        return ended->member;
    return party_may_store(ended) && !has_heirs(transaction, ended);
}

/* ---- Closing a descriptor ---- */

static bool stop_at_once(void *context, int child)
{
    (void)context;
    (void)child;
    return true;
}

/*
 * Whether the changes are the closer's to leave behind, on a flagged file that others write too.
 * Stores would also pass to one who opens it between this close and the end of the open.
 */
static bool leaves_changes(struct transaction *transaction, const struct caller *caller)
{
    return state_is_owned(transaction) && !state_has_founder(transaction) && caller->process &&
           (transaction->owner.kind == OWNER_STORES ||
            (owner_includes(transaction, caller) && owner_has_company(transaction, caller)));
}

static bool holds_a_lock(struct transaction *transaction, pid_t process)
{
    struct locks locks;

    locks_read(&locks, transaction->hub->kernel.device, ino_of(transaction));
    locks_add_semaphores(&locks);

    bool holds = locks_of(&locks, process) != LOCK_GRADE_NONE;

    locks_free(&locks);
    return holds;
}

/* One that is ending may have closed its lock file already, and its company may be yet to come. */
static void note_lock_file(struct transaction *transaction, const struct caller *caller,
                           enum fate fate)
{
    if (transaction->owner.kind != OWNER_WRITER || !owner_includes(transaction, caller))
        return;
    transaction->lock_file = fate != FATE_ALIVE || (owner_has_company(transaction, caller) &&
                                                    holds_a_lock(transaction, caller->process));
}

/*
 * This is the last moment at which the closer's lock can be seen. If it is ending, and nobody has
 * inherited its open, its changes can even be undone before the lock goes to the next in line.
 */
static void note_lock(struct transaction *transaction, const struct caller *caller, enum fate fate)
{
    if (!leaves_changes(transaction, caller) ||
        owner_find_lock(transaction, caller, true) != HOLDER_CALLER) {
        note_lock_file(transaction, caller, fate);
        return;
    }
    transaction->locker = caller->process;
    if (fate != FATE_ALIVE && caller->party->opener == caller->process &&
        !proc_each_child(caller->process, stop_at_once, NULL))
        abort_transaction(transaction, &(struct abort){ABORT_CLOSED, caller, .held_lock = true});
}

/*
 * If this close is the last, the RELEASE that says so comes after it has returned, and whoever the
 * closer wakes could read the changes from the kernel's cache before they are undone. So they leave
 * the cache now. A READ that fetches them again is queued behind the RELEASE, and waits for it.
 */
static void list_endangered(struct transaction *transaction, const struct party *party,
                            struct ranges *changes)
{
    if (transaction->hub->kernel.drop && state_is_owned(transaction) &&
        !state_has_founder(transaction) && is_abandoned(transaction, party))
        undo_list_changes(transaction, changes);
}

void party_flush(struct party *party)
{
    struct transaction *transaction = party->transaction;
    struct ranges endangered = {0};
    struct caller caller;

    party->closing = true;
    if (!transaction->guarded)
        return;
    owner_identify(party, 0, &caller);

    enum fate fate = caller.process ? fate_of_caller(caller.thread) : FATE_ALIVE;

    pthread_rwlock_wrlock(&transaction->content->change);

    struct writer *writer = state_find_writer(transaction, caller.process);

    if (writer && fate == FATE_ALIVE)
        writer->active = writer->mapped;
    if (fate == FATE_ALIVE)
        death_watch_closer(transaction, &caller);
    if (fate == FATE_ALIVE || !death_judge_closer(transaction, &caller, fate))
        note_lock(transaction, &caller, fate);
    list_endangered(transaction, party, &endangered);
    state_unlock(transaction);

    /* A request that holds a page may be waiting for an exec. One that lives has undone nothing. */
    if (!ranges_empty(&endangered) && (fate != FATE_ALIVE || !proc_is_in_exec(caller.thread))) {
        hub_step_aside(transaction->hub);
        purge_ranges(transaction, &endangered);
    }
    ranges_clear(&endangered);
    if (fate != FATE_ALIVE)
        purge_await(transaction);
}

/* ---- The end of an open ---- */

static void leave(struct transaction *transaction, struct party *party)
{
    struct caller closer = {.party = party, .process = party->opener};
    struct abort abort = {ABORT_CLOSED, &closer, party->watch ? watch_name(party->watch) : NULL,
                          .owner_leaves = party == transaction->founder};

    party->ended = true;
    if (transaction->state == TRANSACTION_IDLE || !is_abandoned(transaction, party))
        return;
    if (transaction->state == TRANSACTION_OWNERLESS) {
        abort_ownerless(transaction);
        return;
    }
    if (transaction->writers.count) {
        closer.process = watch_process(transaction->writers.items[0].watch);
        abort.name = watch_name(transaction->writers.items[0].watch);
    }
    for (const struct guest *guest; (guest = state_find_guest(transaction, party, 0));)
        state_drop_guest(transaction, guest);
    abort.held_lock = transaction->locker != 0;
    FOR_EACH_PARTY (other, transaction)
        abort.unflushed |= party->silent && other->cached && other->opener == party->opener;
    abort_transaction(transaction, &abort);
}

void party_end(struct party *party)
{
    struct transaction *transaction = party->transaction;

    if (!party->writable)
        return;

    bool guarded = lock_parties(transaction);

    if (!party->ended) {
        party->closing = true;
        if (guarded && party->mapped)
            death_notice_stores(transaction);
        if (guarded) {
            death_review(transaction, 0, REVIEW_USUAL);
            leave(transaction, party);
        }
        party->ended = true;
        party->member = false;
        LIST_REMOVE(party, link);
    }
    unlock_parties(transaction, guarded);
}

void party_free(struct party *party)
{
    queue_drop_store(party, 0);
    watch_put(party->watch);
    forks_free(party);
    free(party->unexcused.items);
    hub_put(party->transaction);
}
