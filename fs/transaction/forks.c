#include "fs/transaction/forks.h"

#include "fs/transaction/hub.h"

static struct fork *find(struct party *party, pid_t process)
{
    for (size_t i = 0; i < party->forks.count; i++) {
        if (watch_process(party->forks.items[i].watch) == process)
            return &party->forks.items[i];
    }
    return NULL;
}

static void leave_to_sort(struct party *party, struct fork *fork)
{
    fork->role = FORK_NEW;
    party->transaction->has_new_forks = true;
}

/* It is the only sign of an exec that can be read with no wait. */
static bool was_renamed(const struct fork *fork)
{
    char name[PROC_NAME_SIZE];

    proc_name(watch_process(fork->watch), name);
    return strcmp(name, watch_name(fork->watch)) != 0;
}

/* An older kernel lets a process end before its stores have arrived, so none would be in time. */
void forks_add(struct party *party, pid_t process)
{
    struct fork *fork = find(party, process);

    if (fork && fork->role == FORK_SHARER && was_renamed(fork))
        leave_to_sort(party, fork);
    if (fork || !party->transaction->hub->kernel.awaits_writebacks ||
        party->forks.count == FORKS_MAX)
        return;

    struct watch *watch = watch_get(process);

    fork = watch ? ARRAY_ADD(&party->forks) : NULL;
    if (!fork) {
        watch_put(watch);
        return;
    }
    fork->watch = watch;
    leave_to_sort(party, fork);
}

void forks_note_close(struct party *party, pid_t process)
{
    struct fork *fork = find(party, process);

    if (!fork)
        return;
    fork->closed = true;
    leave_to_sort(party, fork);
}

void forks_dismiss(struct party *party, pid_t process)
{
    struct fork *fork = find(party, process);

    if (fork)
        fork->role = FORK_BYSTANDER;
}

void forks_prune(struct party *party, bool all)
{
    for (size_t i = party->forks.count; i-- > 0;) {
        struct fork *fork = &party->forks.items[i];

        if ((all || fork->role == FORK_BYSTANDER) && watch_is_over(fork->watch)) {
            watch_put(fork->watch);
            *fork = party->forks.items[--party->forks.count];
        }
    }
}

/* Returns 0 if there is none. */
static pid_t take_new(struct transaction *transaction)
{
    FOR_EACH_PARTY (party, transaction) {
        for (size_t i = 0; i < party->forks.count; i++) {
            struct fork *fork = &party->forks.items[i];

            if (fork->role == FORK_NEW) {
                fork->role = FORK_UNKNOWN;
                return watch_process(fork->watch);
            }
        }
    }
    return 0;
}

static enum fork_role examine(struct transaction *transaction, pid_t process)
{
    char path[PATH_MAX];
    int mapped =
        proc_find_mapping(process, transaction->hub->kernel.device, ino_of(transaction), path);

    if (mapped > 0)
        return FORK_SHARER;
    return mapped == 0 && fate_await_if_dying(process) ? FORK_BYSTANDER : FORK_UNKNOWN;
}

/* One that has ended shows no mappings either. */
static void assign(struct transaction *transaction, pid_t process, enum fork_role role)
{
    FOR_EACH_PARTY (party, transaction) {
        struct fork *fork = find(party, process);

        if (fork && fork->role == FORK_UNKNOWN &&
            (role != FORK_BYSTANDER || watch_fate(fork->watch) == FATE_ALIVE))
            fork->role = role;
    }
}

void forks_sort(struct transaction *transaction)
{
    pthread_rwlock_wrlock(&transaction->content->change);
    for (pid_t process; (process = take_new(transaction));) {
        pthread_rwlock_unlock(&transaction->content->change);

        enum fork_role role = examine(transaction, process);

        pthread_rwlock_wrlock(&transaction->content->change);
        assign(transaction, process, role);
    }
    transaction->has_new_forks = false;
    pthread_rwlock_unlock(&transaction->content->change);
}

void forks_free(struct party *party)
{
    for (size_t i = 0; i < party->forks.count; i++)
        watch_put(party->forks.items[i].watch);
    free(party->forks.items);
}
