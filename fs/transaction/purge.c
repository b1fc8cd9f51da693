#include "fs/transaction/purge.h"

#include "fs/core/state.h"
#include "fs/transaction/forks.h"
#include "fs/transaction/hub.h"
#include "util/log.h"

#include <inttypes.h>

static void list_locked(struct transaction *transaction)
{
    TAILQ_INSERT_TAIL(&transaction->hub->owing, transaction, owing_link);
    transaction->hub->owing_count++;
}

static void owe(struct transaction *transaction)
{
    struct hub *hub = transaction->hub;

    pthread_mutex_lock(&hub->lock);
    if (!transaction->purge_owed && !transaction->purge_running) {
        transaction->references++;
        list_locked(transaction);
    }
    transaction->purge_owed = true;
    pthread_mutex_unlock(&hub->lock);
}

void purge_owe(struct transaction *transaction, struct ranges *ranges)
{
    if (!transaction->hub->kernel.drop || ranges_empty(ranges)) {
        ranges_clear(ranges);
        return;
    }
    ranges_move(&transaction->stale, ranges);
    owe(transaction);
}

void purge_owe_for_forks(struct transaction *transaction)
{
    if (transaction->has_new_forks)
        owe(transaction);
}

void purge_owe_range(struct transaction *transaction, uint64_t offset, uint64_t end)
{
    struct ranges pages = {0};

    ranges_add(&pages, align_down(min_u64(offset, FS_SIZE_MAX), FS_PAGE_SIZE),
               align_up(min_u64(end, FS_SIZE_MAX), FS_PAGE_SIZE));
    purge_owe(transaction, &pages);
}

void purge_note_refusal(struct transaction *transaction, uint64_t offset, uint64_t end)
{
    if (ranges_overlap(&transaction->purging, offset, end))
        ranges_add(&transaction->refused, offset, end);
}

bool purge_is_stale(const struct transaction *transaction, uint64_t offset, uint64_t end)
{
    return ranges_overlap(&transaction->stale, offset, end) ||
           ranges_overlap(&transaction->purging, offset, end);
}

/*
 * A lock can change hands before the daemon hears that its holder is gone. Whoever holds one now
 * may have got it that way, and have read the stale pages. Whoever gets one later reads
 * the last commit.
 */
static void spoil_lock_holders(struct transaction *transaction)
{
    const struct fs_kernel *kernel = &transaction->hub->kernel;
    struct locks locks;

    locks_read(&locks, kernel->device, ino_of(transaction));
    if (transaction->suspicion == LOCK_GRADE_ELSEWHERE)
        locks_add_semaphores(&locks);
    FOR_EACH_PARTY (party, transaction) {
        if (party->opener != transaction->suspicion_spares &&
            locks_of(&locks, party->opener) >= transaction->suspicion)
            party->spoiled = true;
    }
    locks_free(&locks);
}

/* Of processes that cannot be seen, it can only be known whether any has locked the file. */
static bool has_unseen_suspects(struct transaction *transaction)
{
    FOR_EACH_PARTY (party, transaction) {
        if (transaction->suspicion && !party->opener)
            return true;
    }
    return false;
}

static void spoil_suspects(struct transaction *transaction, bool unseen_too)
{
    bool any_seen = false;

    FOR_EACH_PARTY (party, transaction) {
        party->spoiled |= unseen_too && !party->opener;
        any_seen |= party->opener && party->opener != transaction->suspicion_spares;
    }
    if (transaction->suspicion && any_seen)
        spoil_lock_holders(transaction);
}

void purge_ranges(struct transaction *transaction, const struct ranges *ranges)
{
    const struct fs_kernel *kernel = &transaction->hub->kernel;
    struct range range;
    int rc = 0;

    for (size_t i = 0; rc == 0 && ranges_get(ranges, i, &range); i++)
        rc = kernel->drop(kernel->context, ino_of(transaction), range.start, range.end);
    if (rc)
        log_line(LOG_ERR, "inode %" PRIu64 ": the kernel keeps pages that were undone: %s",
                 ino_of(transaction), strerror(-rc));
}

/* Only this thread changes `purging`, so it reads that with no lock. */
static void run(struct transaction *transaction)
{
    struct hub *hub = transaction->hub;
    const struct fs_kernel *kernel = &hub->kernel;
    struct ranges refused = {0};

    pthread_rwlock_wrlock(&transaction->content->change);

    bool resized = transaction->resized;
    bool has_new_forks = transaction->has_new_forks;
    bool unseen = has_unseen_suspects(transaction);

    ranges_move(&transaction->purging, &transaction->stale);
    transaction->resized = false;
    pthread_mutex_lock(&hub->lock);
    transaction->purge_owed = false;
    pthread_mutex_unlock(&hub->lock);
    state_unlock(transaction);

    purge_ranges(transaction, &transaction->purging);
    resized = resized && kernel->refresh_size &&
              kernel->refresh_size(kernel->context, ino_of(transaction));
    unseen = unseen && kernel->may_be_locked &&
             kernel->may_be_locked(kernel->context, ino_of(transaction));

    pthread_rwlock_wrlock(&transaction->content->change);
    ranges_clear(&transaction->purging);
    if (resized && !transaction->resized)
        transaction->size_untaken = false;
    ranges_move(&refused, &transaction->refused);
    spoil_suspects(transaction, unseen);
    if (ranges_empty(&transaction->stale)) {
        transaction->suspicion = LOCK_GRADE_NONE;
        transaction->stale_doubt = DOUBT_NONE;
    }
    state_unlock(transaction);

    /* Such a page may have been dropped, read again and stored to, and now pass for clean. */
    purge_ranges(transaction, &refused);
    ranges_clear(&refused);
    if (has_new_forks)
        forks_sort(transaction);
}

/* Takes a listed transaction, with the list's reference. It lets go of the hub's lock meanwhile. */
static void pay_locked(struct transaction *transaction)
{
    struct hub *hub = transaction->hub;

    TAILQ_REMOVE(&hub->owing, transaction, owing_link);
    hub->owing_count--;
    transaction->purge_running = true;
    pthread_mutex_unlock(&hub->lock);
    hub_step_aside(hub);
    run(transaction);
    pthread_mutex_lock(&hub->lock);
    transaction->purge_running = false;
    transaction->purges++;
    pthread_cond_broadcast(&transaction->changed);
    if (transaction->purge_owed) {
        list_locked(transaction);
        return;
    }
    pthread_mutex_unlock(&hub->lock);
    hub_put(transaction);
    pthread_mutex_lock(&hub->lock);
}

void purge_await(struct transaction *transaction)
{
    struct hub *hub = transaction->hub;

    pthread_mutex_lock(&hub->lock);

    uint64_t goal = transaction->purges + transaction->purge_running + transaction->purge_owed;

    if (transaction->purge_running) {
        pthread_mutex_unlock(&hub->lock);
        hub_step_aside(hub);
        pthread_mutex_lock(&hub->lock);
    }
    while (transaction->purges < goal && (transaction->purge_owed || transaction->purge_running)) {
        if (transaction->purge_running)
            pthread_cond_wait(&transaction->changed, &hub->lock);
        else
            pay_locked(transaction);
    }
    pthread_mutex_unlock(&hub->lock);
}

void fs_purge(struct fs *fs)
{
    struct hub *hub = fs->hub;

    if (hub->owing_count == 0)
        return;
    pthread_mutex_lock(&hub->lock);
    while (!TAILQ_EMPTY(&hub->owing))
        pay_locked(TAILQ_FIRST(&hub->owing));
    pthread_mutex_unlock(&hub->lock);
}
