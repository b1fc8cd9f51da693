#include "cli/common/admin.h"
#include "cli/common/verb.h"

#include <stdlib.h>
#include <unistd.h>

static volatile sig_atomic_t interrupted;

static void on_interrupt(int number)
{
    (void)number;
    interrupted = 1;
}

static int run_trace(const struct arguments *arguments)
{
    /* The first signal lets the last events through; a second one ends the process. */
    const struct sigaction finish = {.sa_handler = on_interrupt,
                                     .sa_flags = SA_RESTART | SA_RESETHAND};
    const char *path = arguments->operands[0];
    struct target target;
    struct inspect_request request = {
        .topic = INSPECT_TRACE,
        .style = style_of(stdout),
        .json = option_given(arguments, "json"),
        .path = target.inner,
    };
    struct error error;
    struct stat attr;
    int rc = admin_open_mount(path, &target, &error);

    if (rc)
        return fail("%s", error.text);
    if (stat(path, &attr) != 0 || !S_ISREG(attr.st_mode))
        request.path = "";
    sigaction(SIGINT, &finish, NULL);
    sigaction(SIGTERM, &finish, NULL);
    rc = admin_report(target.fd, &request, &interrupted, &error);
    close(target.fd);
    return rc ? fail("%s", error.text) : EXIT_SUCCESS;
}

const struct verb verb_trace = {
    .name = "trace",
    .summary = "show pager requests and replies as they happen",
    .operands = "DIR|FILE",
    .description = "Prints each request that the pager raises (->) and each reply (<-), for a\n"
                   "whole mount or for one file, until it is interrupted. The filesystem never\n"
                   "waits for it: events that it cannot keep up with are dropped, and counted.\n",
    .examples = "pagerfs trace ~/mnt\n"
                "pagerfs trace --json ~/mnt/data.db\n",
    .options =
        (const struct verb_option[]){
            {"json", 'j', NULL, "print a line of JSON for each event"},
            {0},
        },
    .min_operands = 1,
    .max_operands = 1,
    .run = run_trace,
};
