/*
 * The forks of an open's maker, which may store through its mappings in the kernel's cache.
 *
 * One that has no descriptor ends without a word, so it must be watched while it lives. Its stores
 * arrive before it has ended, and each writeback therefore looks for new ones. No writeback may
 * wait to read what a process has mapped, so a purge sorts out the bystanders later.
 *
 * A call needs `change` exclusively, unless it says otherwise.
 */
#ifndef FS_TRANSACTION_FORKS_H
#define FS_TRANSACTION_FORKS_H

#include "fs/transaction/state.h"

/* Starts to watch a living descendant of the party's opener, unless it is watched. */
void forks_add(struct party *party, pid_t process);

/* Of one that is watched: it has closed a descriptor; or its end has been judged. */
void forks_note_close(struct party *party, pid_t process);
void forks_dismiss(struct party *party, pid_t process);

/* Forgets those that have ended: all of them, or only the bystanders. */
void forks_prune(struct party *party, bool all);

/* Finds out which of the new ones have the file mapped. Unlocked (proc.h), and with no lock held.
 */
void forks_sort(struct transaction *transaction);

/* For a party that nobody else can reach. */
void forks_free(struct party *party);

#endif
