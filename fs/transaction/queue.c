#include "fs/transaction/queue.h"

#include "fs/transaction/hub.h"
#include "util/clock.h"

#include <errno.h>

/* How often a waiter looks for a signal, and for a death that nothing announces. */
#define LOOK_INTERVAL (20 * MILLISECOND)
#define STORE_PATIENCE (250 * MILLISECOND)

static struct transaction *wanted_by(const struct place *place)
{
    return place->caller.party->transaction;
}

static void insert_locked(struct place *place, const struct caller *caller)
{
    struct transaction *transaction = caller->party->transaction;

    place->caller = *caller;
    place->since = clock_now();
    place->turns = transaction->turns;
    TAILQ_INSERT_TAIL(&transaction->hub->places, place, link);
    transaction->hub->place_count++;
    transaction->waiting++;
}

static void remove_locked(struct place *place)
{
    struct transaction *transaction = wanted_by(place);

    TAILQ_REMOVE(&transaction->hub->places, place, link);
    transaction->hub->place_count--;
    transaction->waiting--;
    hub_wake_locked(transaction);
}

/* Frees the places of trapped stores that have stopped asking or died, or that `party` names. */
static void prune_locked(struct hub *hub, const struct party *party, pid_t process)
{
    uint64_t now = clock_now();
    struct place *next;

    for (struct place *place = TAILQ_FIRST(&hub->places); place; place = next) {
        bool named =
            party && place->caller.party == party && (!process || place->caller.process == process);

        next = TAILQ_NEXT(place, link);
        if (place->expires && (named || place->expires < now || watch_is_over(place->watch))) {
            remove_locked(place);
            watch_put(place->watch);
            free(place);
        }
    }
}

int queue_join(struct place *place, const struct caller *caller)
{
    struct hub *hub = caller->party->transaction->hub;

    place->expires = 0;
    place->waits = false;
    place->lineage_count = caller->command ? proc_lineage(caller->process, place->lineage) : 0;
    pthread_mutex_lock(&hub->lock);

    int rc = hub->place_count < FS_WAITERS_MAX ? 0 : -EAGAIN;

    if (rc == 0)
        insert_locked(place, caller);
    pthread_mutex_unlock(&hub->lock);
    return rc;
}

void queue_leave(struct place *place)
{
    struct hub *hub = wanted_by(place)->hub;

    pthread_mutex_lock(&hub->lock);
    remove_locked(place);
    pthread_mutex_unlock(&hub->lock);
}

static bool is_store_of(const struct place *place, const struct caller *caller)
{
    return place->expires && place->caller.party == caller->party &&
           place->caller.process == caller->process;
}

bool queue_has_earlier(const struct caller *caller, const struct place *place)
{
    struct transaction *transaction = caller->party->transaction;
    struct hub *hub = transaction->hub;
    const struct place *first;

    if (transaction->waiting == 0)
        return false;
    pthread_mutex_lock(&hub->lock);
    prune_locked(hub, NULL, 0);
    TAILQ_FOREACH (first, &hub->places, link) {
        /* NOLINTNEXTLINE(clang-analyzer-unix.Malloc): it does not see TAILQ_REMOVE move the head */
        if (wanted_by(first) == transaction)
            break;
    }

    bool earlier = first && first != place && (place || !is_store_of(first, caller));

    pthread_mutex_unlock(&hub->lock);
    return earlier;
}

/* ---- Guests, and deadlock ---- */

static bool is_part_of(const struct place *place, const struct owner *owner)
{
    for (size_t i = 0; owner->kind == OWNER_COMMAND && i < place->lineage_count; i++) {
        if (place->lineage[i] == owner->process)
            return true;
    }
    return owner->process && place->caller.process == owner->process;
}

/* The owner or guest that a place must wait for. NULL if it is inside them all. */
static const struct owner *blocker_of(const struct place *place)
{
    const struct transaction *transaction = wanted_by(place);
    const struct owner *owner = &transaction->owner;

    if (owner->kind != OWNER_COMMAND || place->caller.command != owner->process)
        return owner;
    for (size_t i = 0; i < transaction->guests.count; i++) {
        owner = &transaction->guests.items[i].owner;
        if (owner->kind != OWNER_COMMAND || !is_part_of(place, owner))
            return owner;
    }
    return NULL;
}

bool queue_is_next_guest(const struct place *place)
{
    struct hub *hub = wanted_by(place)->hub;
    const struct place *first;

    pthread_mutex_lock(&hub->lock);
    TAILQ_FOREACH (first, &hub->places, link) {
        if (wanted_by(first) == wanted_by(place) && !first->expires && !blocker_of(first))
            break;
    }
    pthread_mutex_unlock(&hub->lock);
    return first == place;
}

/*
 * Whether `waiter`'s blocker waits, in the end, for `me`. As with POSIX locks, a process counts as
 * waiting if any of its threads is. But the threads of my own process, which take
 * turns, count singly.
 */
static bool leads_to(const struct place *waiter, const struct place *me, bool went_abroad)
{
    struct transaction *transaction = wanted_by(waiter);
    const struct owner *owner = blocker_of(waiter);
    struct hub *hub = transaction->hub;
    const struct place *place;

    if (!owner || transaction->visit == hub->visits)
        return false;

    bool mine = is_part_of(me, owner);

    transaction->visit = hub->visits;
    if (mine && (went_abroad || owner->kind != OWNER_BEGUN || owner->thread == me->caller.thread))
        return true;
    TAILQ_FOREACH (place, &hub->places, link) {
        if (place != me && place->waits && is_part_of(place, owner) &&
            (!mine || place->caller.thread == owner->thread) &&
            leads_to(place, me, went_abroad || !mine))
            return true;
    }
    return false;
}

static bool is_deadlocked_locked(const struct place *place)
{
    wanted_by(place)->hub->visits++;
    return leads_to(place, place, false);
}

/* Takes the hub's lock, having read the place's lineage if it lacks one. */
static void trace_and_lock(struct hub *hub, struct place *place)
{
    pid_t lineage[PROC_ANCESTORS_MAX];
    size_t count = place->lineage_count ? 0 : proc_lineage(place->caller.process, lineage);

    pthread_mutex_lock(&hub->lock);
    memcpy(place->lineage, lineage, count * sizeof(*lineage));
    place->lineage_count += count;
}

int queue_wait(struct place *place)
{
    struct transaction *transaction = wanted_by(place);
    struct hub *hub = transaction->hub;
    uint64_t deadline = clock_now() + LOOK_INTERVAL;

    trace_and_lock(hub, place);

    int rc = is_deadlocked_locked(place) ? -EDEADLK : 0;

    /* Were it to count as waiting, the other side of the circle would be refused too. */
    place->waits = rc == 0;
    while (rc == 0 && place->turns == transaction->turns &&
           clock_wait_until(&transaction->changed, &hub->lock, deadline))
        continue;
    place->turns = transaction->turns;
    pthread_mutex_unlock(&hub->lock);
    return rc;
}

/* ---- Trapped stores ---- */

static struct place *find_store_locked(struct hub *hub, const struct caller *caller)
{
    struct place *place;

    TAILQ_FOREACH (place, &hub->places, link) {
        if (is_store_of(place, caller))
            break;
    }
    return place;
}

/* With no room for a place, the store still waits, but not in turn. */
int queue_keep_store(const struct caller *caller)
{
    struct hub *hub = caller->party->transaction->hub;
    int rc = -EAGAIN;

    pthread_mutex_lock(&hub->lock);

    struct place *place = find_store_locked(hub, caller);

    if (!place && hub->place_count < FS_WAITERS_MAX && (place = calloc(1, sizeof(*place)))) {
        pthread_mutex_unlock(&hub->lock);
        place->caller = *caller;
        place->watch = watch_get(caller->process);
        trace_and_lock(hub, place);
        insert_locked(place, caller);
    }
    if (place) {
        place->expires = clock_now() + STORE_PATIENCE;
        place->waits = true;
        if (is_deadlocked_locked(place)) {
            prune_locked(hub, caller->party, caller->process);
            rc = -EDEADLK;
        }
    }
    pthread_mutex_unlock(&hub->lock);
    return rc;
}

void queue_drop_store(struct party *party, pid_t process)
{
    struct hub *hub = party->transaction->hub;

    if (party->transaction->waiting == 0)
        return;
    pthread_mutex_lock(&hub->lock);
    prune_locked(hub, party, process);
    pthread_mutex_unlock(&hub->lock);
}

void queue_describe(struct transaction *transaction, struct fs_transaction_info *info)
{
    struct hub *hub = transaction->hub;
    const struct place *place;

    pthread_mutex_lock(&hub->lock);
    prune_locked(hub, NULL, 0);
    TAILQ_FOREACH (place, &hub->places, link) {
        /* NOLINTNEXTLINE(clang-analyzer-unix.Malloc): as in queue_has_earlier */
        if (wanted_by(place) == transaction && info->waiter_count < FS_WAITERS_MAX)
            info->waiters[info->waiter_count++] =
                (struct fs_waiter){place->caller.process, clock_now() - place->since};
    }
    pthread_mutex_unlock(&hub->lock);
}
