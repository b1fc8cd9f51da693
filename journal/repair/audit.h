/* Checking the two copies that format 2 has of each row, and mending each from the other. */
#ifndef JOURNAL_REPAIR_AUDIT_H
#define JOURNAL_REPAIR_AUDIT_H

#include "journal/check.h"

struct audit {
    bool index_damaged;   /* it has been made anew: in $TMPDIR, if the journal is read-only */
    bool archive_damaged; /* it has been written anew, unless the journal is read-only */
    bool index_stuck;     /* the index gives every row, but is too damaged to take a write */
};

/* Reads all of both. -EBADMSG if both are damaged. Thread-safe; checkpoints wait for it. */
int journal_audit(struct journal *journal, struct audit *audit);

#endif
