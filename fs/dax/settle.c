#include "fs/dax/settle.h"

#include "fs/process/proc.h"
#include "util/clock.h"

#include <stdlib.h>
#include <unistd.h>

#define PATIENCE (2 * SECOND)
#define BLIND_WAIT (100 * MILLISECOND) /* for a thread that we cannot see */
#define POLL_MICROSECONDS 200

/* The check is microseconds away, and a count that has moved twice covers a whole clock tick. */
#define TICKS_ENOUGH 2

/* Of /proc/PID/stat. */
#define STATE_FIELD 3
#define UTIME_FIELD 14 /* stime follows */

struct thread_state {
    char state;
    unsigned long long ticks;
};

static bool read_thread_state(pid_t thread, struct thread_state *found)
{
    char text[512];

    if (!proc_read(thread, "stat", text, sizeof(text)))
        return false;

    const char *times = proc_stat_field(text, UTIME_FIELD);
    char *rest;

    if (!times)
        return false;
    found->state = *proc_stat_field(text, STATE_FIELD);
    found->ticks = strtoull(times, &rest, 10);
    found->ticks += strtoull(rest, NULL, 10);
    return true;
}

/*
 * The reply has woken the thread, and between there and the check it never sleeps interruptibly. So
 * it is past if it is seen asleep, stopped or gone, or has run for a while.
 */
static void watch_opener(const struct dax_open *open, uint64_t deadline)
{
    struct thread_state first;
    struct thread_state now;

    if (!read_thread_state(open->thread, &first))
        return;
    for (now = first; !open->settled && clock_now() < deadline;) {
        if ((now.state != 'R' && now.state != 'D') || now.ticks >= first.ticks + TICKS_ENOUGH)
            return;
        usleep(POLL_MICROSECONDS);
        if (!read_thread_state(open->thread, &now))
            return;
    }
}

static void wait_for_flag(const _Atomic bool *flag, uint64_t deadline)
{
    while (!*flag && clock_now() < deadline)
        usleep(POLL_MICROSECONDS);
}

void settle_opens(struct dax_inode *inode)
{
    uint64_t start = clock_now();
    struct dax_open *open;

    LIST_FOREACH (open, &inode->opens, link) {
        if (open->settled)
            continue;
        wait_for_flag(&open->replied, start + PATIENCE);
        if (open->thread > 0)
            watch_opener(open, start + PATIENCE);
        else
            wait_for_flag(&open->settled, start + BLIND_WAIT);
    }
}
