#include "cli/common/survivors.h"

#include "cli/common/command.h"
#include "cli/common/verb.h"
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

static bool exempt(void *context, int child)
{
    struct survivors *survivors = context;
    pid_t *slot = ARRAY_ADD(&survivors->exempt);

    if (slot)
        *slot = child;
    return !slot;
}

int survivors_adopt(struct survivors *survivors)
{
    *survivors = (struct survivors){0};
    if (proc_each_child(getpid(), exempt, survivors))
        return -ENOMEM;
    return prctl(PR_SET_CHILD_SUBREAPER, 1) < 0 ? -errno : 0;
}

void survivors_free(struct survivors *survivors)
{
    free(survivors->exempt.items);
}

static bool is_exempt(const struct survivors *survivors, pid_t child)
{
    for (size_t i = 0; i < survivors->exempt.count; i++) {
        if (survivors->exempt.items[i] == child)
            return true;
    }
    return false;
}

/* ---- After a success ---- */

struct vigil {
    const struct survivors *survivors;
    survivor_test *is_at_work;
    void *context;
    ARRAY(pid_t) workers; /* children that have been seen at work, and are not reaped */
    bool any;             /* this look found a survivor */
    bool unsettled;       /* it found one that had ended, whose children it may have missed */
    pid_t at_work;        /* one that it found at work, or 0 */
    int status;
};

static bool find_work(void *context, int process)
{
    struct vigil *vigil = context;

    if (!vigil->is_at_work(vigil->context, process))
        return proc_each_child(process, find_work, vigil);
    vigil->at_work = process;
    return true;
}

static bool forget_worker(struct vigil *vigil, pid_t child)
{
    for (size_t i = 0; i < vigil->workers.count; i++) {
        if (vigil->workers.items[i] == child) {
            vigil->workers.items[i] = vigil->workers.items[--vigil->workers.count];
            return true;
        }
    }
    return false;
}

static bool look_at(void *context, int child)
{
    struct vigil *vigil = context;
    int status;

    if (is_exempt(vigil->survivors, child))
        return false;

    bool worker = forget_worker(vigil, child);

    worker |= find_work(vigil, child);
    vigil->any = true;
    if (waitpid(child, &status, WNOHANG) == child) {
        vigil->unsettled = true;
        if (worker && status != 0) {
            fail("process %d, which the command left at work, has failed", child);
            vigil->status = EXIT_OUR_FAILURE;
        }
    } else if (worker) {
        pid_t *slot = ARRAY_ADD(&vigil->workers);

        if (slot)
            *slot = child;
        else
            vigil->status = EXIT_OUR_FAILURE;
    }
    return vigil->status != 0;
}

/* Returns the exit status that a signal calls for, or 0. */
static int doze(uint64_t nanoseconds)
{
    static const int endings[] = {SIGHUP, SIGINT, SIGQUIT, SIGTERM};
    struct sigaction action;
    sigset_t signals;

    sigemptyset(&signals);
    sigaddset(&signals, SIGCHLD);
    for (size_t i = 0; i < sizeof(endings) / sizeof(*endings); i++) {
        if (sigaction(endings[i], NULL, &action) == 0 && action.sa_handler != SIG_IGN)
            sigaddset(&signals, endings[i]);
    }

    int number = sigtimedwait(&signals, NULL, &(struct timespec){.tv_nsec = (long)nanoseconds});

    return number > 0 && number != SIGCHLD ? EXIT_SIGNAL_BASE + number : 0;
}

int survivors_await(const struct survivors *survivors, survivor_test *is_at_work, void *context)
{
    struct vigil vigil = {.survivors = survivors, .is_at_work = is_at_work, .context = context};
    uint64_t deadline = clock_now() + GRACE;
    bool told = false;

    while (vigil.status == 0) {
        bool late = clock_now() > deadline;
        bool was_at_work = vigil.at_work != 0; /* if it is ending, its status is yet to come */

        vigil.any = vigil.unsettled = false;
        vigil.at_work = 0;
        proc_each_child(getpid(), look_at, &vigil);
        if (vigil.status || !vigil.any)
            break;
        if (vigil.at_work && late && !told) {
            notify("waiting for process %d, which the command left at work", vigil.at_work);
            told = true;
        }
        if (was_at_work && !vigil.at_work)
            deadline = clock_now() + GRACE;
        else if (late && !vigil.at_work && !vigil.unsettled)
            break;
        if (!vigil.unsettled)
            vigil.status = doze(late ? GRACE / 10 : GRACE / 100);
    }
    free(vigil.workers.items);
    return vigil.status;
}

/* ---- After a failure ---- */

/* A child's number stays its own until it is reaped, so no other process can be hit. */
static bool visit(void *context, int child)
{
    struct round *round = context;

    if (is_exempt(round->survivors, child))
        return false;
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
