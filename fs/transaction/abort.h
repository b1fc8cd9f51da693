/*
 * Ending a transaction without a commit, and seeing to it that nobody who had a part in it can take
 * what is left for the whole. The caller holds `change` exclusively, and no more.
 */
#ifndef FS_TRANSACTION_ABORT_H
#define FS_TRANSACTION_ABORT_H

#include "fs/transaction/state.h"

enum abort_cause {
    ABORT_REQUESTED, /* by its owner */
    ABORT_DISCARDED, /* by a stranger */
    ABORT_CLOSED,
    ABORT_DIED,
    ABORT_COMMAND_FAILED,
};

struct abort {
    enum abort_cause cause;
    const struct caller *by;
    const char *name;  /* of its process, if that may be gone */
    bool owner_leaves; /* a begun transaction or a command's ends too, and is not just spoiled */
    bool held_lock;    /* its process had the file's exclusive lock */
    bool unflushed;    /* the kernel may have stores of it that have not arrived */
};

/* Returns 0, or why the changes could not be undone. The transaction can then never commit. */
int abort_transaction(struct transaction *transaction, const struct abort *abort);

/* Ends OWNERLESS, if that is the state. */
void abort_ownerless(struct transaction *transaction);

/* Marks every open that could have stored, but for the owner's and those of `spared`. */
void abort_cast_doubt(struct transaction *transaction, const struct caller *spared,
                      enum doubt doubt);

/* Logs and counts an abort, or a loss that spoils the transaction. */
void abort_log(struct transaction *transaction, const struct abort *abort);

#endif
