/* The part of the oracle (rules.h) that says what a close or a death does to a transaction. */
#ifndef TESTS_OWNERS_VERDICTS_H
#define TESTS_OWNERS_VERDICTS_H

#include "tests/owners/world.h"

/* What becomes of a transaction when something ends. The greatest verdict wins. */
enum verdict {
    KEPT,
    KEPT_OR_UNDONE, /* whole, either way */
    UNDONE,
};

/* An end of opens, of a process, or of both. */
struct ending {
    struct process *process; /* that closes or ends */
    bool ends_process;
    bool is_death;              /* by a signal, or with a status other than 0 */
    unsigned closes_descriptor; /* of these files */
    unsigned opens;             /* a bit for each of world.opens that ends */
};

/* Both come before the world loses the process, its locks and its handles. */
enum verdict judge_ending(const struct file *file, const struct ending *ending);
void after_abort(struct file *file, const struct ending *ending);

#endif
