/*
 * Waiting for a file's transaction to end: first come, first served, and never in a circle. Each
 * call takes the hub's lock.
 */
#ifndef FS_TRANSACTION_QUEUE_H
#define FS_TRANSACTION_QUEUE_H

#include "fs/transaction/state.h"

struct place {
    struct caller caller;
    uint64_t since;
    uint64_t expires;    /* of a trapped store's, which nobody is blocked on; otherwise 0 */
    struct watch *watch; /* of a trapped store's process */
    uint64_t turns;      /* the transaction's count, when this last looked */
    bool waits;          /* it has been told to wait, and is not just asking */
    size_t lineage_count;
    pid_t lineage[PROC_ANCESTORS_MAX]; /* by which a command knows that it is waiting */
    TAILQ_ENTRY(place) link;
};

/* Takes the last place. -EAGAIN if there are FS_WAITERS_MAX. */
int queue_join(struct place *place, const struct caller *caller);
void queue_leave(struct place *place);

/* Whether anybody but the caller's own trapped store is before `place`, or waits at all if NULL. */
bool queue_has_earlier(const struct caller *caller, const struct place *place);

/* Whether the place is inside the command that owns the file, and the turn there is its own. */
bool queue_is_next_guest(const struct place *place);

/*
 * Waits until the queue or the owner has changed, or for a moment. -EDEADLK at once if the wait
 * could never end. The caller holds no lock.
 */
int queue_wait(struct place *place);

/*
 * Keeps a place for a trapped store, for as long as it goes on asking. Returns -EAGAIN, or
 * -EDEADLK. The caller holds no lock.
 */
int queue_keep_store(const struct caller *caller);

/* Gives up the place of a process's trapped store through an open, or of all of them for 0. */
void queue_drop_store(struct party *party, pid_t process);

void queue_describe(struct transaction *transaction, struct fs_transaction_info *info);

#endif
