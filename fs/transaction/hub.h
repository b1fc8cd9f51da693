/*
 * What the transactions of one volume share, and how long a file's `struct transaction` lives: from
 * its first open until its last is gone and nothing is owed to the kernel.
 *
 * The hub's lock is a leaf.
 */
#ifndef FS_TRANSACTION_HUB_H
#define FS_TRANSACTION_HUB_H

#include "fs/transaction/state.h"

struct hub {
    struct fs_kernel kernel; /* all zeros when there is none */

    pthread_mutex_t lock;
    TAILQ_HEAD(, place) places; /* of all who wait, oldest first (queue.h) */
    size_t place_count;
    uint64_t visits;
    TAILQ_HEAD(, transaction) owing; /* a purge is owed, and nobody is running one */
    _Atomic size_t owing_count;

    struct {
        _Atomic uint64_t begun;
        _Atomic uint64_t committed;
        _Atomic uint64_t discarded;
        _Atomic uint64_t dropped_at_close;
        _Atomic uint64_t aborted;
        _Atomic uint64_t refused_commits;
    } counters;
};

/* The content's transaction, with a reference. It is made if `create`. Otherwise NULL. */
struct transaction *hub_get(struct content *content, bool create);
void hub_put(struct transaction *transaction);

/* The same by inode number, and only for a file that is guarded. */
struct transaction *hub_find(struct fs *fs, uint64_t ino);

void hub_wake_locked(struct transaction *transaction);
bool hub_owes_purge(struct transaction *transaction);

static inline uint64_t ino_of(const struct transaction *transaction)
{
    return transaction->content->inode->ino;
}

/* Lets another thread serve the kernel, as this one is about to wait. */
void hub_step_aside(struct hub *hub);

#endif
