#include "cli/common/progress.h"

#include "util/clock.h"
#include "util/escape.h"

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

static void stop(int signal)
{
    stopped = signal;
}

void progress_start(void)
{
    struct sigaction action = {.sa_handler = stop, .sa_flags = SA_RESETHAND | SA_RESTART};

    sigaction(SIGINT, &action, NULL);
    sigaction(SIGTERM, &action, NULL);
    on_terminal = isatty(STDERR_FILENO);
}

void progress_clear(void)
{
    if (drawn_width > 0)
        fprintf(stderr, "\r%*s\r", drawn_width, "");
    fflush(stderr);
    drawn_width = 0;
}

bool progress_show(void *context, const char *phase, uint64_t done, uint64_t total)
{
    (void)context;
    if (!on_terminal || clock_now() < next_draw)
        return !stopped;
    next_draw = clock_now() + REDRAW_INTERVAL;

    double part = total == 0 ? 0 : done >= total ? 1 : (double)done / (double)total;
    drawn_width = fprintf(stderr, "\r%-10s [%-*.*s] %3d%%", phase, BAR_WIDTH,
                          (int)(part * BAR_WIDTH), BAR, (int)(part * 100));
    fflush(stderr); /* which waits for a newline otherwise */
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
