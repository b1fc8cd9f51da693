#include "cli/survivors.h"

#include "fs/process/proc.h"
#include "util/clock.h"

#include <errno.h>
#include <signal.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#define GRACE SECOND /* enough for a filter, such as tee, to pass on the last of its input */
#define LOOK_MICROSECONDS 5000

struct round {
    const struct survivors *survivors;
    bool killing;
    size_t found;
    size_t killed;
};

static bool spare(void *context, int child)
{
    struct survivors *survivors = context;
    pid_t *slot = ARRAY_ADD(&survivors->spared);

    if (slot)
        *slot = child;
    return !slot;
}

int survivors_adopt(struct survivors *survivors)
{
    *survivors = (struct survivors){0};
    if (proc_each_child(getpid(), spare, survivors))
        return -ENOMEM;
    return prctl(PR_SET_CHILD_SUBREAPER, 1) < 0 ? -errno : 0;
}

void survivors_free(struct survivors *survivors)
{
    free(survivors->spared.items);
}

/* A child's number stays its own until it is reaped, so no other process can be hit. */
static bool visit(void *context, int child)
{
    struct round *round = context;

    for (size_t i = 0; i < round->survivors->spared.count; i++) {
        if (round->survivors->spared.items[i] == child)
            return false;
    }
    if (waitpid(child, NULL, WNOHANG) != 0 || !round->killing) {
        round->found++; /* one that has ended may have left children of its own */
    } else if (kill(child, SIGKILL) == 0) {
        waitpid(child, NULL, 0);
        round->found++;
        round->killed++;
    }
    return false;
}

size_t survivors_end(const struct survivors *survivors)
{
    struct round round = {.survivors = survivors};
    uint64_t deadline = clock_now() + GRACE;

    do {
        if (round.found && !round.killing)
            usleep(LOOK_MICROSECONDS);
        round.killing = clock_now() > deadline;
        round.found = 0;
        proc_each_child(getpid(), visit, &round);
    } while (round.found);
    return round.killed;
}
