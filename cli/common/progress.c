#include "cli/common/progress.h"

#include "util/clock.h"
#include "util/escape.h"
#include "util/macros.h"
#include "util/size.h"

#include <inttypes.h>
#include <signal.h>
#include <stdio.h>
#include <unistd.h>

#define BAR "########################################"
#define BAR_WIDTH ((int)sizeof(BAR) - 1)
#define REDRAW_INTERVAL (100 * MILLISECOND)

static volatile sig_atomic_t stopped;
static bool on_terminal;
static int drawn_width;
static uint64_t next_draw;
static uint64_t started;

static void stop(int signal)
{
    stopped = signal;
}

void progress_start(void)
{
    struct sigaction action = {.sa_handler = stop, .sa_flags = SA_RESETHAND | SA_RESTART};

    sigaction(SIGINT, &action, NULL);
    sigaction(SIGTERM, &action, NULL);
    started = clock_now();
    on_terminal = isatty(STDERR_FILENO);
}

void progress_clear(void)
{
    if (drawn_width > 0)
        fprintf(stderr, "\r%*s\r", drawn_width, "");
    fflush(stderr);
    drawn_width = 0;
}

static bool is_due(void)
{
    if (!on_terminal || clock_now() < next_draw)
        return false;
    next_draw = clock_now() + REDRAW_INTERVAL;
    return true;
}

bool progress_show(void *context, const char *phase, uint64_t done, uint64_t total)
{
    (void)context;
    if (!is_due())
        return !stopped;

    double part = total == 0 ? 0 : done >= total ? 1 : (double)done / (double)total;
    drawn_width = fprintf(stderr, "\r%-10s [%-*.*s] %3d%%", phase, BAR_WIDTH,
                          (int)(part * BAR_WIDTH), BAR, (int)(part * 100));
    fflush(stderr); /* which waits for a newline otherwise */
    return !stopped;
}

bool progress_show_bytes(const char *phase, uint64_t bytes)
{
    char size[SIZE_TEXT_SIZE];
    char rate[SIZE_TEXT_SIZE];

    if (!is_due())
        return !stopped;

    double seconds = (double)max_u64(clock_now() - started, REDRAW_INTERVAL) / (double)SECOND;
    drawn_width = fprintf(stderr, "\r%-10s %10s %10s/s", phase, size_format(size, bytes),
                          size_format(rate, (uint64_t)((double)bytes / seconds)));
    fflush(stderr);
    return !stopped;
}

void progress_of_rebuild(uint64_t done, uint64_t total)
{
    on_terminal = isatty(STDERR_FILENO);
    if (done < total)
        progress_show(NULL, "index", done, total);
    else
        progress_clear();
}

void print_finding(void *context, const struct check_finding *finding)
{
    (void)context;
    progress_clear();
    escape_print(stdout, finding->path ? finding->path : finding->phase);
    if (finding->length)
        printf(": offset %" PRIu64 ", %" PRIu64 " bytes", finding->offset, finding->length);
    fputs(": ", stdout);
    escape_print(stdout, finding->text);
    putchar('\n');
    fflush(stdout); /* what was lost must be out before a repair hides it */
}
