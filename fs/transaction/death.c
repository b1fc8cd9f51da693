#include "fs/transaction/death.h"

#include "fs/transaction/abort.h"
#include "fs/transaction/forks.h"
#include "fs/transaction/hub.h"
#include "fs/transaction/owner.h"
#include "fs/transaction/purge.h"
#include "util/clock.h"

struct death {
    struct caller caller; /* its party is one that it had, or NULL */
    const char *name;     /* or NULL */
    enum fate fate;
    bool flushed;      /* it sent a FLUSH, before which the kernel sends everyone's stores */
    bool locks_intact; /* it has not let go of the file's locks yet */
};

/* ---- Judging ---- */

/* A command's descendants fail all the time, and it is for the command to care. */
static bool is_violent(const struct transaction *transaction, enum fate fate)
{
    if (transaction->owner.kind == OWNER_COMMAND)
        return fate == FATE_KILLED;
    return fate != FATE_ALIVE && fate != FATE_SUCCEEDED;
}

/* Whether stores through this open, by this process, would be the transaction's own. */
static bool stores_for_owner(struct transaction *transaction, struct party *party, pid_t process)
{
    return party_may_store(party) &&
           (transaction->owner.kind == OWNER_STORES ||
            owner_includes(transaction, &(struct caller){.party = party, .process = process}));
}

static bool may_have_stored(struct transaction *transaction, const struct caller *dead)
{
    FOR_EACH_PARTY (party, transaction) {
        if (transaction->untraced && owner_uses(dead, party) &&
            stores_for_owner(transaction, party, dead->process))
            return true;
    }
    return false;
}

static bool has_cached_party(const struct transaction *transaction)
{
    FOR_EACH_PARTY (party, transaction) {
        if (party->cached)
            return true;
    }
    return false;
}

static bool judge(struct transaction *transaction, const struct death *death)
{
    const struct caller *dead = &death->caller;
    struct abort abort = {ABORT_DIED, dead, death->name, .unflushed = !death->flushed};
    enum holder holder = HOLDER_NOBODY;
    bool wrote = state_find_writer(transaction, dead->process);
    const struct guest *guest = state_find_guest(transaction, NULL, dead->process);
    bool had_turn = guest;

    if (guest)
        state_drop_guest(transaction, guest);
    abort.owner_leaves = state_has_founder(transaction) && dead->process &&
                         dead->process == transaction->owner.process;
    if (!abort.owner_leaves && !had_turn &&
        !(is_violent(transaction, death->fate) && (wrote || may_have_stored(transaction, dead))))
        return false;
    if (!state_has_founder(transaction) && owner_has_company(transaction, dead))
        holder = owner_find_lock(transaction, dead, death->locks_intact);
    if (transaction->owner.kind == OWNER_STORES && holder == HOLDER_OTHER && death->locks_intact)
        return false;
    abort.held_lock = holder == HOLDER_CALLER;
    abort.unflushed &= has_cached_party(transaction);
    abort_transaction(transaction, &abort);
    return true;
}

bool death_judge_closer(struct transaction *transaction, const struct caller *caller,
                        enum fate fate)
{
    death_notice_stores(transaction);

    bool aborted = state_is_owned(transaction) &&
                   judge(transaction, &(struct death){*caller, NULL, fate, true, true});
    struct writer *writer = state_find_writer(transaction, caller->process);

    if (writer)
        state_drop_writer(transaction, writer);
    FOR_EACH_PARTY (party, transaction) {
        if (watch_process(party->watch) == caller->process)
            party_forget_opener(party);
        forks_dismiss(party, caller->process);
    }
    return aborted;
}

/* ---- Looking ---- */

struct search {
    struct transaction *transaction;
    pid_t alive;
    enum review review;
    struct party *party;
    bool aborted;
};

/* Returns whether the process has ended. The watch may be gone after an abort. */
static bool look_at(struct search *search, struct watch *watch)
{
    char name[PROC_NAME_SIZE];
    struct death death = {
        .caller = {.party = search->party, .process = watch_process(watch)},
        .name = name,
        .locks_intact = search->review == REVIEW_WRITEBACK,
    };

    if (!watch || death.caller.process == search->alive)
        return false;
    death.locks_intact &= !watch_is_over(watch);
    death.fate = watch_fate(watch);
    if (death.fate == FATE_ALIVE)
        return false;
    memcpy(name, watch_name(watch), strlen(watch_name(watch)) + 1);
    search->aborted = judge(search->transaction, &death);
    return true;
}

static void look_at_writers(struct search *search)
{
    struct transaction *transaction = search->transaction;

    for (size_t i = transaction->writers.count; !search->aborted && i-- > 0;) {
        struct writer *writer = &transaction->writers.items[i];
        bool ended = writer->active ? look_at(search, writer->watch) : watch_is_over(writer->watch);

        if (ended && !search->aborted)
            state_drop_writer(transaction, writer);
    }
}

static bool watch_fork(void *context, pid_t process, enum fate fate)
{
    struct party *party = context;

    if (fate == FATE_ALIVE && party->closing && party->cached)
        forks_add(party, process);
    return false;
}

static bool look_at_fork(void *context, pid_t process, enum fate fate)
{
    struct search *search = context;
    struct death death = {
        .caller = {.party = search->party, .process = process},
        .fate = fate,
        .locks_intact = search->review == REVIEW_WRITEBACK,
    };

    if (fate == FATE_ALIVE)
        return watch_fork(search->party, process, fate);
    forks_dismiss(search->party, process);
    search->aborted = judge(search->transaction, &death);
    return search->aborted;
}

/* The programs that an opener runs often fail. So of one that may be such, only a signal counts. */
static void look_at_watched_forks(struct search *search)
{
    struct party *party = search->party;

    for (size_t i = 0; !search->aborted && i < party->forks.count; i++) {
        struct fork *fork = &party->forks.items[i];

        if (fork->role == FORK_BYSTANDER)
            continue;

        bool sure = fork->role == FORK_SHARER && !fork->closed;
        enum fate fate = sure ? FATE_ALIVE : watch_fate(fork->watch);

        if (sure || fate == FATE_KILLED ? look_at(search, fork->watch) : fate != FATE_ALIVE)
            fork->role = FORK_BYSTANDER;
    }
}

/*
 * A process with a mapping and no descriptor shows itself only to those who look. A stranger's end
 * is settled too, or it would count against the transaction if its open joined that later.
 */
static void look_at_mappers(struct search *search)
{
    if (search->review == REVIEW_WRITEBACK)
        search->transaction->last_pid = proc_last_pid();
    FOR_EACH_PARTY (party, search->transaction) {
        if (search->aborted || !(party->closing || search->review == REVIEW_THOROUGH))
            continue;

        bool owners = stores_for_owner(search->transaction, party, 0);

        search->party = party;
        if (owners ? look_at(search, party->watch) : watch_is_over(party->watch))
            party_forget_opener(party);
        if (owners && !search->aborted && party->watch)
            fate_each_fork(party->opener, look_at_fork, search);
        if (owners)
            look_at_watched_forks(search);
        forks_prune(party, !owners);
    }
    purge_owe_for_forks(search->transaction);
}

void death_watch_closer(struct transaction *transaction, const struct caller *caller)
{
    struct party *party = caller->party;

    if (!party->cached || !caller->process || !stores_for_owner(transaction, party, 0))
        return;
    if (transaction->untraced && party->watch)
        fate_each_fork(party->opener, watch_fork, party);
    if (transaction->untraced && caller->process != party->opener)
        forks_add(party, caller->process);
    forks_note_close(party, caller->process);
    purge_owe_for_forks(transaction);
}

void death_notice_stores(struct transaction *transaction)
{
    struct content *content = transaction->content;
    struct vmo_stats stats = {0};
    bool wanted = !content->changed;

    if (!content->transactional || !content->mappers)
        return;
    FOR_EACH_PARTY (party, transaction)
        wanted |= party->holding;
    if (!wanted)
        return;
    pthread_mutex_lock(&content->writeback);

    bool found = vmo_collect_stores(content->vmo, 0, PAGER_MAX_SIZE, true) ||
                 vmo_query_stats(content->vmo, false, &stats) || stats.dirty_pages || content->swap;

    pthread_mutex_unlock(&content->writeback);
    if (found)
        state_add_stores(transaction);
}

bool death_review(struct transaction *transaction, pid_t alive, enum review review)
{
    struct search search = {transaction, alive, review, transaction->founder, false};

    if (review == REVIEW_THOROUGH)
        death_notice_stores(transaction);
    if (!state_is_owned(transaction))
        return false;
    if (state_has_founder(transaction))
        look_at(&search, transaction->watch);
    search.party = NULL;
    for (size_t i = 0; !search.aborted && i < transaction->guests.count; i++)
        look_at(&search, transaction->guests.items[i].watch);
    look_at_writers(&search);
    if (!search.aborted && transaction->untraced)
        look_at_mappers(&search);
    if (!search.aborted)
        transaction->review = clock_now();
    return search.aborted;
}

/* ---- Deaths that have begun ---- */

struct suspects {
    pid_t caller;
    ARRAY(pid_t) list;
};

static bool suspect(void *context, pid_t process, enum fate fate)
{
    struct suspects *suspects = context;
    bool wanted = process && process != suspects->caller && fate == FATE_ALIVE;
    pid_t *slot = wanted ? ARRAY_ADD(&suspects->list) : NULL;

    if (slot)
        *slot = process;
    return false;
}

/* All whose death could undo the transaction. */
static void list_suspects(struct transaction *transaction, struct suspects *suspects)
{
    for (size_t i = 0; i < transaction->writers.count; i++)
        suspect(suspects, watch_process(transaction->writers.items[i].watch), FATE_ALIVE);
    if (state_has_founder(transaction))
        suspect(suspects, transaction->owner.process, FATE_ALIVE);
    for (size_t i = 0; i < transaction->guests.count; i++)
        suspect(suspects, transaction->guests.items[i].owner.process, FATE_ALIVE);
    FOR_EACH_PARTY (party, transaction) {
        if (!(transaction->untraced || party->holding) || !party->watch || !party_may_store(party))
            continue;
        if (state_is_owned(transaction) && !stores_for_owner(transaction, party, 0))
            continue;
        suspect(suspects, party->opener, FATE_ALIVE);
        fate_each_fork(party->opener, suspect, suspects);
    }
}

/* On an older kernel an exec's close waits for a sync, so a sync must not wait for an exec. */
bool death_await_dying(struct transaction *transaction, const struct caller *caller)
{
    struct suspects suspects = {.caller = caller->process};
    bool settled = true;

    if (!transaction->guarded || !transaction->hub->kernel.awaits_writebacks)
        return true;
    pthread_rwlock_rdlock(&transaction->content->change);
    if (transaction->content->transactional)
        list_suspects(transaction, &suspects);
    pthread_rwlock_unlock(&transaction->content->change);
    if (suspects.list.count)
        hub_step_aside(transaction->hub);
    for (size_t i = 0; settled && i < suspects.list.count; i++)
        settled = fate_await_if_dying(suspects.list.items[i]);
    free(suspects.list.items);
    return settled;
}

/* ---- Ends of opens ---- */

static bool depends_on(struct transaction *transaction, const struct party *party)
{
    if (transaction->state == TRANSACTION_OWNERLESS || transaction->owner.kind == OWNER_STORES)
        return party_may_store(party);
    if (state_has_founder(transaction))
        return party == transaction->founder || state_find_guest(transaction, party, 0);
    return party->member;
}

bool death_may_be_unheard(struct transaction *transaction, const struct party *except)
{
    if (transaction->state == TRANSACTION_IDLE)
        return false;
    FOR_EACH_PARTY (party, transaction) {
        if (party != except && party->closing && depends_on(transaction, party))
            return true;
    }
    return false;
}

void death_await_closes(struct transaction *transaction, const struct party *except)
{
    const struct fs_kernel *kernel = &transaction->hub->kernel;

    if (!transaction->guarded || !kernel->await_closes)
        return;
    pthread_rwlock_rdlock(&transaction->content->change);

    bool unheard = death_may_be_unheard(transaction, except);

    pthread_rwlock_unlock(&transaction->content->change);
    if (unheard)
        kernel->await_closes(kernel->context, ino_of(transaction));
}

void transaction_lock(struct party *party, struct caller *caller)
{
    struct transaction *transaction = party->transaction;

    owner_identify(party, 0, caller);
    death_await_closes(transaction, party);
    pthread_rwlock_wrlock(&transaction->content->change);
    death_review(transaction, caller->process, REVIEW_USUAL);
}
