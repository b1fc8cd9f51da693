#include "cli/common/admin.h"
#include "cli/common/transfer.h"
#include "cli/common/verb.h"

#include <unistd.h>

static int run_send(const struct arguments *arguments)
{
    const char *path = arguments->operands[0];
    const char *from = option_value(arguments, "from");
    struct pagerfs_ioc_start_transfer start = {};
    struct target target;
    struct error error = {""};

    if (admin_snapshot_name(start.name, arguments->operands[1], &error) ||
        (from && admin_snapshot_name(start.from, from, &error)))
        return fail_usage(arguments, "%s", error.text);
    if (isatty(STDOUT_FILENO))
        return fail_usage(arguments, "a stream is not for a terminal; send it to a file or a pipe");
    if (admin_open_mount(path, &target, &error))
        return fail("%s", error.text);

    int rc = transfer_to_stdout(target.fd, &start, &error);

    close(target.fd);
    return rc ? fail("%s: %s", path, error.text) : 0;
}

const struct verb verb_send = {
    .name = "send",
    .summary = "write a snapshot as a stream, for 'pagerfs receive'",
    .operands = "DIR NAME",
    .description = "Writes the snapshot NAME to standard output, while the volume stays in use.\n"
                   "With --from it writes only what has changed since an earlier snapshot, which\n"
                   "the receiver must have. It is for root and the user who mounted.\n",
    .examples = "pagerfs send ~/mnt monday > monday.stream\n"
                "pagerfs send --from monday ~/mnt tuesday | ssh HOST pagerfs receive /backup\n",
    .options =
        (const struct verb_option[]){
            {"from", 0, "OLD", "send only the changes since this snapshot"},
            {0},
        },
    .min_operands = 2,
    .max_operands = 2,
    .run = run_send,
};
