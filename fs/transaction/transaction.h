/*
 * Transactions, as the code that changes, syncs and closes files meets them. state.h has the state
 * machine, and docs/transactions.md the rules.
 *
 * Every open is a *party* to its file's transactions. A call acts for the thread that fs_act_for
 * named. Unless it says otherwise, its caller holds no lock, and nothing is durable on return.
 */
#ifndef FS_TRANSACTION_TRANSACTION_H
#define FS_TRANSACTION_TRANSACTION_H

#include "fs/core/content.h"
#include "util/array.h"

/*
 * A party bears three marks of work that was undone. Each fails the commits of its own process
 * until that discards the file, and they differ in what else they do:
 *
 *              fails a stranger's commit    yields to the    on a file without the flag
 *              of the party's changes       file's lock
 *   spoiled    yes                          no               also refuses changes
 *   doubt      yes                          it may           fails one sync only
 *   trimmed    no                           no               counts for nothing
 */
enum doubt {
    DOUBT_NONE,
    DOUBT_UNLESS_LOCKED, /* their writer held the file's lock, so another that does had none */
    DOUBT_ALWAYS,
};

enum fork_role {
    FORK_NEW,
    FORK_UNKNOWN,   /* its mappings could not be read, or not in time */
    FORK_SHARER,    /* it has had the file mapped */
    FORK_BYSTANDER, /* it has not, or its end has been judged */
};

struct fork {
    struct watch *watch;
    enum fork_role role;
    bool closed; /* a descriptor, as an exec may do while the mappings are still there */
};

struct party {
    struct transaction *transaction;
    pid_t opener; /* 0 if it cannot be seen */
    bool writable;
    LIST_ENTRY(party) link; /* if it is writable */

    /* Under `change`. */
    struct watch *watch;      /* of the opener, until its end has been judged */
    ARRAY(struct fork) forks; /* of the opener (forks.h) */
    bool member;              /* the transaction was begun or changed through it */
    bool spoiled;             /* its transaction was undone under it */
    pid_t lost_owner;         /* who had begun that one, or 0 if it was not one process's */
    enum doubt doubt;         /* stores that it could have made were undone */
    ARRAY(pid_t) unexcused;   /* whose own closes undid them, so that their locks are no excuse */
    bool trimmed;             /* a stranger discarded a range of its transaction */
    bool ended;               /* the program has closed it */

    _Atomic bool cached;  /* it may store through the kernel's page cache */
    _Atomic bool named;   /* a writeback has named it, so it has been mapped there */
    _Atomic bool mapped;  /* it may store through a direct mapping */
    _Atomic bool holding; /* some of those stores are not trapped */
    _Atomic bool closing; /* it may end with no further warning */
    _Atomic bool silent;  /* the kernel does not write back or tell when it is closed */
};

/* Who is asking. */
struct caller {
    struct party *party;
    pid_t process; /* 0 if it cannot be seen */
    pid_t thread;
    pid_t command;    /* the file's owner, if that is a command and this descends from it */
    bool meets_dying; /* of a commit's: it cannot be judged until a death is over */
};

/* ---- The volume ---- */

int transactions_create(struct fs *fs);
void transactions_destroy(struct fs *fs); /* after the last party_free */

/* ---- Opens. The first two fields of a new party are set by the caller. ---- */

int party_init(struct party *party, struct content *content);

/* The open is about to be given to a program, and `cached` is set. It may wait for a purge. */
void party_ready(struct party *party);

/* A descriptor of the open is being closed, perhaps by the end of its process. */
void party_flush(struct party *party);

/* The open has ended, and what depended on it is undone. It may be called twice. */
void party_end(struct party *party);

/* Lets go, and undoes nothing. */
void party_free(struct party *party);

/* ---- Changes. Each that succeeds leaves `change` held, for the caller to unlock. ---- */

enum change_kind {
    CHANGE_SHARED,    /* a write */
    CHANGE_EXCLUSIVE, /* what no write may overlap */
    CHANGE_BY_NAME,   /* the same, through an open that ends at once: -EPERM if that would abort */
};

/* Admits a change that can be traced to the caller. -EBUSY for a stranger. */
int transaction_enter(struct party *party, enum change_kind kind);

/* The same for a trapped store, but a stranger is queued: -EAGAIN to ask again, or -EDEADLK. */
int transaction_enter_store(struct party *party, pid_t process);

/* Admits a writeback from the kernel's cache, whoever stored. */
void transaction_enter_writeback(struct party *party, uint64_t offset, uint64_t end);

/* Whether a page of that writeback holds bytes that were undone, and is to be left out. */
bool transaction_is_stale(struct party *party, uint64_t offset);

/* Brings the transaction up to date, and takes `change` exclusively. It admits nothing. */
void transaction_lock(struct party *party, struct caller *caller);

/* Says that the volume refused a writeback of the range. */
void transaction_lose_writeback(struct party *party, uint64_t offset, uint64_t end);

/* Says that the kernel's cache holds bytes of a write that were not stored there. */
void transaction_lose_write(struct party *party, uint64_t offset, uint64_t end);

/* Says that the kernel's cache holds bytes that the file's flags forbid, in any file. */
void transaction_drop_refused(struct party *party, uint64_t offset, uint64_t end);

/*
 * Whether an append that the kernel placed at `offset` belongs elsewhere, as it does when the
 * kernel still has the size from before an abort. Under `change`.
 */
bool transaction_misplaces_append(struct party *party, uint64_t offset);

/* Makes pages [first, end) a pending hole. Under `change`, exclusively. */
int transaction_punch(struct party *party, uint64_t first, uint64_t end);

/* Makes every commit fail until the transaction is discarded. Under `change`, exclusively. */
void transaction_spoil(struct party *party);

/* Follows a change of the flag. Under `change`, exclusively, and `writeback`. */
void transaction_follow_flag(struct party *party);

/* Whether one is open, so that the flag may not change. Under `change`. */
bool transaction_is_open(struct party *party);

/* Whether any open of the file may store to held pages, which no trap reports. Under `change`. */
bool transaction_has_holder(struct party *party);

/* ---- Beginning and ending. See the calls of fs/fs.h with the same names. ---- */

int transaction_begin(struct party *party, unsigned flags, fs_canceller *cancelled, void *context);
int transaction_discard(struct party *party, uint64_t offset, uint64_t length, bool anyones);
int transaction_forget_writes(struct party *party, uint64_t offset, uint64_t length);

/* Whether any open of the file may store through the kernel's cache. */
bool transaction_is_cached(struct party *asker);

/* Brings in the file's pages that are dirty in the kernel's cache. */
void transaction_pull(struct party *party);

/* False if a sync through this open has nothing to do with transactions, as is usual. */
bool transaction_concerns(struct party *party);

/* The steps of a commit. First, with no lock held: */
void transaction_prepare_commit(struct party *party, bool pull, struct caller *caller);

/*
 * Then under `change`, exclusively. `anyones` lets a writer commit a flagged file for another.
 * Returns 1 if the commit is the transaction's, 0 if it leaves that alone, -ERESTART to start over,
 * or why it is refused.
 */
int transaction_judge_commit(const struct caller *caller, bool anyones);

/* Last, after a 1 and once the whole file is durable; under `writeback` too. */
void transaction_committed(const struct caller *caller);

#endif
