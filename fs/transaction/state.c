#include "fs/transaction/state.h"

#include "fs/core/row_space.h"
#include "fs/transaction/forks.h"
#include "fs/transaction/hub.h"
#include "util/clock.h"
#include "util/invariant.h"

#include <errno.h>

bool state_is_flagged(const struct transaction *transaction)
{
    struct inode_row row;

    inode_read(transaction->content->inode, &row);
    return (row.flags & FS_ATOMIC) && ino_is_live(transaction->content->inode->ino);
}

void state_guard(struct transaction *transaction)
{
    if (transaction->guarded)
        return;
    pthread_mutex_lock(&transaction->hub->lock);
    transaction->guarded = true;
    pthread_mutex_unlock(&transaction->hub->lock);
    FOR_EACH_PARTY (party, transaction)
        party->watch = watch_get(party->opener);
}

static void set_owner(struct transaction *transaction, struct owner owner)
{
    struct watch *watch = watch_get(owner.process);

    watch_put(transaction->watch);
    transaction->watch = watch;
    transaction->command = owner.kind == OWNER_COMMAND ? owner.process : 0;
    transaction->content->inode->names_fixed = owner.kind == OWNER_COMMAND;
    pthread_mutex_lock(&transaction->hub->lock);
    transaction->owner = owner;
    hub_wake_locked(transaction);
    pthread_mutex_unlock(&transaction->hub->lock);
}

void state_open(struct transaction *transaction, struct owner owner, struct party *party)
{
    if (transaction->state == TRANSACTION_IDLE) {
        transaction->state = TRANSACTION_OPEN;
        transaction->since = clock_now();
        transaction->hub->counters.begun++;
    }
    set_owner(transaction, owner);
    transaction->founder = state_has_founder(transaction) ? party : NULL;
    if (party)
        party->member = true;
}

int state_add_guest(struct transaction *transaction, struct owner owner, struct party *party)
{
    struct watch *watch = watch_get(owner.process);

    pthread_mutex_lock(&transaction->hub->lock);

    struct guest *guest = ARRAY_ADD(&transaction->guests);

    if (guest)
        *guest = (struct guest){owner, party, watch, transaction->content->changed};
    pthread_mutex_unlock(&transaction->hub->lock);
    if (!guest) {
        watch_put(watch);
        return -ENOMEM;
    }
    party->member = true;
    return 0;
}

void state_drop_guest(struct transaction *transaction, const struct guest *guest)
{
    struct guest *items = transaction->guests.items;
    size_t index = (size_t)(guest - items);

    watch_put(guest->watch);
    pthread_mutex_lock(&transaction->hub->lock);
    transaction->guests.count--;
    memmove(&items[index], &items[index + 1], (transaction->guests.count - index) * sizeof(*items));
    hub_wake_locked(transaction);
    pthread_mutex_unlock(&transaction->hub->lock);
}

struct guest *state_find_guest(struct transaction *transaction, const struct party *party,
                               pid_t process)
{
    for (size_t i = 0; i < transaction->guests.count; i++) {
        struct guest *guest = &transaction->guests.items[i];

        if (guest->party == party || (process && guest->owner.process == process))
            return guest;
    }
    return NULL;
}

struct guest *state_begun_guest(struct transaction *transaction)
{
    size_t count = transaction->guests.count;
    struct guest *guest = count ? &transaction->guests.items[count - 1] : NULL;

    return guest && guest->owner.kind == OWNER_BEGUN ? guest : NULL;
}

struct writer *state_find_writer(struct transaction *transaction, pid_t process)
{
    for (size_t i = 0; i < transaction->writers.count; i++) {
        if (watch_process(transaction->writers.items[i].watch) == process)
            return &transaction->writers.items[i];
    }
    return NULL;
}

int state_add_writer(struct transaction *transaction, pid_t process, bool mapped)
{
    struct writer *writer = state_find_writer(transaction, process);

    if (process && !writer) {
        struct watch *watch = watch_get(process);

        writer = watch ? ARRAY_ADD(&transaction->writers) : NULL;
        if (!writer) {
            watch_put(watch);
            return -ENOMEM;
        }
        writer->watch = watch;
    }
    if (writer) {
        writer->active = true;
        writer->mapped |= mapped;
    }
    transaction->content->changed = true;
    return 0;
}

void state_drop_writer(struct transaction *transaction, struct writer *writer)
{
    watch_put(writer->watch);
    *writer = transaction->writers.items[--transaction->writers.count];
}

/* An opener or a fork that ended before the first of the stores came has made none of them. */
static void acquit_ended_openers(struct transaction *transaction)
{
    FOR_EACH_PARTY (party, transaction) {
        if (party->closing && !party->mapped && watch_is_over(party->watch))
            party_forget_opener(party);
        forks_prune(party, true);
    }
}

void state_add_stores(struct transaction *transaction)
{
    if (!transaction->untraced && transaction->hub->kernel.awaits_writebacks)
        acquit_ended_openers(transaction);
    if (transaction->state == TRANSACTION_IDLE)
        state_open(transaction, (struct owner){.kind = OWNER_STORES}, NULL);
    transaction->untraced = true;
    transaction->content->changed = true;
}

void state_spoil(struct transaction *transaction)
{
    if (transaction->state == TRANSACTION_OPEN)
        transaction->state = TRANSACTION_SPOILED;
}

void state_restart(struct transaction *transaction, enum transaction_state state)
{
    while (transaction->writers.count)
        state_drop_writer(transaction, transaction->writers.items);
    ranges_clear(&transaction->unlisted);
    transaction->state = state;
    transaction->since = clock_now();
    transaction->untraced = false;
    transaction->locker = 0;
    transaction->mapped_locker = 0;
    transaction->lock_file = false;
    transaction->mutex = false;
    transaction->review = 0;
    transaction->last_pid = 0;
    transaction->content->changed = false;
    space_release_splits(transaction->content);
}

void state_end(struct transaction *transaction, enum transaction_state state)
{
    state_restart(transaction, state);
    FOR_EACH_PARTY (party, transaction)
        party->member = false;
    while (transaction->guests.count)
        state_drop_guest(transaction, transaction->guests.items);
    transaction->founder = NULL;
    transaction->content->transactional =
        state != TRANSACTION_IDLE || state_is_flagged(transaction);
    set_owner(transaction, (struct owner){.kind = OWNER_NONE});
}

void state_check(struct transaction *transaction)
{
    if (!CHECK_INVARIANTS)
        return;

    const struct content *content = transaction->content;
    enum owner_kind kind = transaction->owner.kind;
    bool idle = transaction->state == TRANSACTION_IDLE;
    bool flagged = state_is_flagged(transaction);
    size_t members = 0;

    INVARIANT(transaction->guarded || (idle && !flagged)); /* S6 */
    if (!transaction->guarded)
        return;
    FOR_EACH_PARTY (party, transaction)
        members += party->member;

    /* S1 */
    INVARIANT((kind == OWNER_NONE) == (idle || transaction->state == TRANSACTION_OWNERLESS));
    INVARIANT(kind != OWNER_NONE || (members == 0 && transaction->writers.count == 0));
    INVARIANT(!idle || (!content->changed && !transaction->untraced));
    INVARIANT(!transaction->untraced || content->changed);

    /* S2 */
    INVARIANT(content->transactional == (flagged || !idle));

    /* S3 */
    INVARIANT((transaction->founder != NULL) == state_has_founder(transaction));
    INVARIANT(!transaction->founder ||
              (transaction->founder->member && !transaction->founder->ended));
    INVARIANT(content->inode->names_fixed == (kind == OWNER_COMMAND));
    INVARIANT(kind == OWNER_COMMAND || transaction->guests.count == 0);

    /* S4 */
    INVARIANT(kind != OWNER_WRITER || members > 0);
    INVARIANT(flagged || (kind != OWNER_WRITER && kind != OWNER_STORES));

    /* S5 */
    INVARIANT(ranges_empty(&transaction->stale) || hub_owes_purge(transaction));
}

void state_unlock(struct transaction *transaction)
{
    state_check(transaction);
    pthread_rwlock_unlock(&transaction->content->change);
}
