/* Who is asking, and whether the transaction is theirs. All but the first need `change`. */
#ifndef FS_TRANSACTION_OWNER_H
#define FS_TRANSACTION_OWNER_H

#include "fs/transaction/state.h"

/* Names the thread that fs_act_for gave, or `process` if that is not 0. No lock is held. */
void owner_identify(struct party *party, pid_t process, struct caller *caller);

/* Whether the caller is the owner or shares its open. False for OWNER_STORES. */
bool owner_includes(struct transaction *transaction, const struct caller *caller);

/* Whether a guest that called begin has its turn, and the caller is no part of it. */
bool owner_is_out_of_turn(struct transaction *transaction, const struct caller *caller);

/* Ends the caller's turn as a guest, if it has one. It needs `change` exclusively. */
void owner_end_turn(struct transaction *transaction, const struct caller *caller);

/*
 * Whether the caller has ended, and was not the owner. A fault, or a request by the control socket,
 * can outlive its sender, and must not act on what those who shared its open have done since.
 */
bool owner_outlived(const struct transaction *transaction, const struct caller *caller);

/* Whether stores that have no definite owner may count as the caller's. It may read the locks. */
bool owner_may_claim_stores(struct transaction *transaction, const struct caller *caller);

/* Whether an open is the caller's own, or another of its process. */
bool owner_uses(const struct caller *caller, const struct party *party);

/* Whether any open but the caller's can write. */
bool owner_has_company(struct transaction *transaction, const struct caller *caller);

/* Who holds the file's exclusive lock, among the processes that could store to it. */
enum holder {
    HOLDER_NOBODY,
    HOLDER_CALLER,
    HOLDER_OTHER,
};

/* `closing` says that the caller has given up a descriptor, which may be the lock's. */
enum holder owner_find_lock(struct transaction *transaction, const struct caller *caller,
                            bool closing);

/*
 * Looks for a lock that only a mapping may hold, since Linux drops that before it tells of the
 * open's end. It is due whenever stores first meet a second writer. It may read the locks, and
 * needs `change` exclusively.
 */
void owner_note_mapped_lock(struct transaction *transaction);

/* Notes that a process takes turns by calling begin. -ENOMEM. */
int owner_add_beginner(struct transaction *transaction, pid_t process);

/* Whether a transaction that the caller had a part in was undone under its open. */
bool owner_is_spoiled(struct transaction *transaction, const struct caller *caller);

/*
 * Whether the file's changes may be only the rest of some work, whose first part was undone: the
 * caller's, through whichever of its opens, or a member's. It may read the locks, and needs
 * `change` exclusively.
 */
bool owner_has_lost(struct transaction *transaction, const struct caller *caller);

/* Takes the marks of earlier aborts off the caller's opens. Returns whether there were any. */
bool owner_clear_marks(struct transaction *transaction, const struct caller *caller);

#endif
