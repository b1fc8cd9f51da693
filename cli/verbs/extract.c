#include "fs/check/extract.h"
#include "cli/common/progress.h"
#include "cli/common/verb.h"
#include "util/escape.h"

#include <inttypes.h>
#include <stdio.h>

#define EXIT_INCOMPLETE 3

static int run(const struct arguments *arguments)
{
    const char *destination = arguments->operands[1];
    struct check_options options = {
        .report = print_finding,
        .progress = progress_show,
        .index_directory = option_value(arguments, "index"),
    };
    struct extract_summary summary;
    struct error error;

    progress_start();

    int rc = extract_volume(arguments->operands[0], option_value(arguments, "snapshot"),
                            destination, &options, &summary, &error);
    progress_clear();
    if (rc)
        return fail("%s: %s", arguments->operands[0], error.text);
    escape_print(stdout, destination);
    printf(": %" PRIu64 " inode%s, %" PRIu64 " byte%s", summary.inodes, plural(summary.inodes),
           summary.bytes, plural(summary.bytes));
    if (summary.problems)
        printf("; %" PRIu64 " problem%s", summary.problems, plural(summary.problems));
    putchar('\n');
    return summary.problems ? EXIT_INCOMPLETE : 0;
}

const struct verb verb_extract = {
    .name = "extract",
    .summary = "copy out all that is readable, without mounting",
    .operands = "VOLUME DEST",
    .description =
        "Copies the files of a volume that is not mounted into DEST, which must be empty\n"
        "or missing, with their owners, modes, times, links, xattrs and holes. It changes\n"
        "no byte of the volume, and gets past damage: a file that has lost bytes is named\n"
        "NAME.damaged, and what has no name goes to DEST/lost+found. If the index is\n"
        "lost, it salvages what the log still holds.\n"
        "\n"
        "The exit status is 3 if something could not be read or copied.\n",
    .examples = "pagerfs extract ~/volume ~/rescued\n"
                "pagerfs extract --snapshot monday ~/volume ~/monday\n",
    .options =
        (const struct verb_option[]){
            {"snapshot", 's', "NAME", "copy that snapshot, and not the live tree"},
            INDEX_OPTION,
            {0},
        },
    .min_operands = 2,
    .max_operands = 2,
    .run = run,
};
