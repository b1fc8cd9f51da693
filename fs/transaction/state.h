/*
 * The state machine of a file's transaction. Every way of beginning one uses it.
 *
 *                 begin; on a flagged file, any change
 *          IDLE  ------------------------------------->  OPEN
 *           ^ ^  <-------------------------------------   |
 *           | |     commit or discard of the whole        | changes are lost or undone,
 *           | |     file; the owner's end                 | and the owner is still there
 *           | |                                           v
 *           | +----------------------------------------  SPOILED
 *           |       discard of the whole file; the owner's end
 *           |
 *        OWNERLESS  in place of IDLE after the owner's end, while only its survivors can store
 *
 * A command's commit or discard leads to OPEN again, unless it comes through the founder. Those who
 * begin inside it are its *guests*, and take turns among themselves.
 *
 *   S1  IDLE has no owner, no changes, no members and no writers. OWNERLESS has no owner.
 *   S2  The content is `transactional`, and so is left alone by the flusher, exactly if the file is
 *       flagged or the state is not IDLE.
 *   S3  OWNER_BEGUN and OWNER_COMMAND have a founder, which is a member. No other kind has one.
 *       Only OWNER_COMMAND has guests.
 *   S4  OWNER_WRITER has a member. It and OWNER_STORES occur only on a flagged file.
 *   S5  What is undone becomes `stale`, and stays so until the kernel has dropped it. No stale
 *       page is taken from the kernel.
 *   S6  A file that is not `guarded` is IDLE and not flagged, and none of its parties is marked.
 *
 * Until its commit a transaction lives in three places. Its dirty pages, holes and size are in the
 * VMO. The least size that it has had is the content's `cut`. What memory had no room for is in the
 * swap inode. A commit moves all three into the file's extents at once, and an abort drops them.
 *
 * Locking: the content's `change` guards everything here, and is held exclusively to alter it. The
 * exceptions are marked; they are under the hub's lock.
 */
#ifndef FS_TRANSACTION_STATE_H
#define FS_TRANSACTION_STATE_H

#include "fs/process/fate.h"
#include "fs/process/locks.h"
#include "fs/transaction/transaction.h"
#include "util/ranges.h"

enum transaction_state {
    TRANSACTION_IDLE,
    TRANSACTION_OPEN,
    TRANSACTION_SPOILED,   /* it can never commit */
    TRANSACTION_OWNERLESS, /* it catches the stores of those who shared a dead owner's mappings */
};

enum owner_kind {
    OWNER_NONE,
    OWNER_STORES,  /* all who could have stored through the page cache; or the lock's holder */
    OWNER_WRITER,  /* the process that opened the first open to make a change */
    OWNER_BEGUN,   /* the process that called begin */
    OWNER_COMMAND, /* a process and all its descendants */
};

struct owner {
    enum owner_kind kind;
    pid_t process; /* 0 if it cannot be seen, or is no one process */
    pid_t thread;  /* that began it */
};

struct guest {
    struct owner owner;  /* OWNER_BEGUN or OWNER_COMMAND */
    struct party *party; /* the open that it began on */
    struct watch *watch;
    bool found_changes; /* which cannot be kept if its own are undone */
};

/* A process that has made a change. */
struct writer {
    struct watch *watch;
    bool active; /* it has not closed the file since, so its death leaves work half done */
    bool mapped; /* and it may go on when it has */
};

struct transaction {
    struct hub *hub;
    struct content *content; /* its inode is held */

    enum transaction_state state;
    struct owner owner;    /* changed under the hub's lock too */
    struct party *founder; /* the open that it was begun on */
    struct watch *watch;   /* of the owner */
    ARRAY(struct guest)
    guests; /* each is inside the one before; changed under the hub's lock too */
    uint64_t since;
    bool untraced;       /* it has stores that cannot be traced to a process */
    pid_t locker;        /* who held the file's lock when it last closed a descriptor, or 0 */
    pid_t mapped_locker; /* who was seen to hold it after closing one, or 0 */
    bool lock_file;      /* the last to close a descriptor had a lock elsewhere, or was ending */
    bool mutex;          /* a writer that had not called begin held a robust mutex */
    uint64_t review;     /* when deaths were last looked for */
    pid_t last_pid;      /* the machine's, when forks were last looked for */
    ARRAY(struct writer) writers;
    struct ranges unlisted; /* changes that neither the VMO's dirty pages nor the swap show */

    /* These outlast a transaction. */
    ARRAY(struct watch *) beginners; /* processes that take turns, and so share none by accident */
    bool has_new_forks;              /* a party has some that are yet to be sorted */
    _Atomic pid_t command;           /* the owner, if it is a command */

    /* Once set, under both locks, `parties` is under `change`. Until then it is under the hub's. */
    _Atomic bool guarded;
    LIST_HEAD(, party) parties; /* the writable ones */

    /* What the kernel's cache must drop (purge.h). */
    struct ranges stale;
    struct ranges purging;
    struct ranges refused; /* of those, what it has tried to write back */
    bool resized;
    bool size_untaken;         /* it is not known to have taken the size that an abort restored */
    enum doubt stale_doubt;    /* what a store that meets a stale page leaves on the parties */
    enum lock_grade suspicion; /* a party with such a lock may have read the stale pages */
    pid_t suspicion_spares;    /* who abandoned them */

    /* Under the hub's lock. */
    unsigned references; /* parties, and a purge */
    _Atomic unsigned waiting;
    uint64_t turns; /* counts what may end a wait */
    uint64_t visit; /* of the search for deadlocks */
    bool purge_owed;
    bool purge_running;
    uint64_t purges; /* counts those that have ended */
    pthread_cond_t changed;
    TAILQ_ENTRY(transaction) owing_link;
};

#define FOR_EACH_PARTY(each, transaction)                                                          \
    for (struct party * (each) = LIST_FIRST(&(transaction)->parties); (each);                      \
         (each) = LIST_NEXT(each, link))

static inline bool party_may_store(const struct party *party)
{
    return party->cached || party->mapped;
}

static inline bool party_lacks_excuse(const struct party *party, pid_t process)
{
    for (size_t i = 0; party->doubt && i < party->unexcused.count; i++) {
        if (party->unexcused.items[i] == process)
            return true;
    }
    return false;
}

/* Its opener's end has been judged, and must not be again. */
static inline void party_forget_opener(struct party *party)
{
    watch_put(party->watch);
    party->watch = NULL;
}

static inline bool state_has_founder(const struct transaction *transaction)
{
    return transaction->owner.kind >= OWNER_BEGUN;
}

static inline bool state_is_owned(const struct transaction *transaction)
{
    return transaction->owner.kind != OWNER_NONE;
}

bool state_is_flagged(const struct transaction *transaction);

/* Starts keeping track of the file's parties, for good. */
void state_guard(struct transaction *transaction);

/* IDLE to OPEN; or gives an open transaction a more definite owner. `party` becomes a member. */
void state_open(struct transaction *transaction, struct owner owner, struct party *party);

/* Gives a guest its turn. Its open becomes a member. -ENOMEM. */
int state_add_guest(struct transaction *transaction, struct owner owner, struct party *party);
void state_drop_guest(struct transaction *transaction, const struct guest *guest);

/* The guest that began on `party`, or whose process is `process`. NULL if there is none. */
struct guest *state_find_guest(struct transaction *transaction, const struct party *party,
                               pid_t process);

/* The innermost guest, if that is OWNER_BEGUN. Otherwise NULL. */
struct guest *state_begun_guest(struct transaction *transaction);

/* Notes a change by a process. -ENOMEM. */
int state_add_writer(struct transaction *transaction, pid_t process, bool mapped);
struct writer *state_find_writer(struct transaction *transaction, pid_t process);
void state_drop_writer(struct transaction *transaction, struct writer *writer);

/* Notes stores by nobody in particular. On an IDLE flagged file they open a transaction. */
void state_add_stores(struct transaction *transaction);

/* OPEN to SPOILED. */
void state_spoil(struct transaction *transaction);

/* The file has no uncommitted changes any more. The owner stays, and the state becomes `state`. */
void state_restart(struct transaction *transaction, enum transaction_state state);

/* The same, but the owner goes. `state` is IDLE or OWNERLESS. The caller holds `writeback` too. */
void state_end(struct transaction *transaction, enum transaction_state state);

/* Checks S1 to S6, where invariants are checked. */
void state_check(struct transaction *transaction);

/* Checks, and lets go of `change`. */
void state_unlock(struct transaction *transaction);

#endif
