#include "fs/history/steps.h"

#include <errno.h>
#include <unistd.h>

#define YIELD_MICROSECONDS 100

struct steps {
    struct journal *journal;
    size_t prefix;
    row_work *work;
    void *context;
    struct journal_key from;
    struct journal_row next; /* where the last try stopped */
    bool done;
};

static int take_step(struct journal_update *update, void *context)
{
    struct steps *steps = context;
    uint64_t bytes = 0;

    steps->next.key = steps->from;
    for (int count = 0; count < STEP_ROWS && bytes < STEP_BYTES; count++) {
        int rc = journal_seek(steps->journal, update, steps->prefix, &steps->next);

        steps->done = rc == -ENOENT;
        if (rc || (rc = steps->work(update, steps->context, &steps->next.key)) < 0)
            return steps->done ? 0 : rc;
        bytes += (uint64_t)rc;
        file_key_skip(&steps->next.key);
    }
    return 0;
}

int history_in_steps(struct history *history, const struct journal_key *from, size_t prefix,
                     row_work *work, void *context)
{
    struct steps steps = {history->journal, prefix, work, context, .from = *from};
    int rc = 0;

    for (; rc == 0 && !steps.done; steps.from = steps.next.key) {
        /* Or this thread would have the lock again before one that waits had woken. */
        if (history->waiting)
            usleep(YIELD_MICROSECONDS);
        rc = history_update(history, JOURNAL_REPLACE, take_step, &steps);
    }
    return rc;
}
