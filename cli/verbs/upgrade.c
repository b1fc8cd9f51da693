#include "cli/common/admin.h"
#include "cli/common/progress.h"
#include "cli/common/verb.h"
#include "util/escape.h"
#include "util/size.h"

#include <stdio.h>
#include <stdlib.h>

static int run_upgrade(const struct arguments *arguments)
{
    const char *path = arguments->operands[0];
    const struct journal_options options = {
        .lock_wait_ms = LOCK_WAIT_MS,
        .index_directory = option_value(arguments, "index"),
        .progress = progress_of_rebuild,
    };
    struct journal_upgraded result;
    char added[SIZE_TEXT_SIZE];
    struct error error;

    if (journal_upgrade(path, &options, &result, &error))
        return fail("%s: %s", path, error.text);
    escape_print(stdout, path);
    printf(" %s format %u.\n", result.from == result.to ? "already has" : "now has", result.to);
    if (result.added)
        printf("It was full, and has grown by %s to hold its rows.\n",
               size_format(added, result.added));
    return EXIT_SUCCESS;
}

const struct verb verb_upgrade = {
    .name = "upgrade",
    .summary = "convert a volume that is not mounted to the newest format",
    .operands = "VOLUME",
    .description =
        "Converts a volume to format 2, in place. Its log then holds everything, and its\n"
        "index is only a cache. Older releases cannot open it afterwards, and there is\n"
        "no way back. It may be killed and run again. A volume that is too full grows\n"
        "by what it needs.\n",
    .examples = "pagerfs upgrade ~/volume\n",
    .options = (const struct verb_option[]){INDEX_OPTION, {0}},
    .min_operands = 1,
    .max_operands = 1,
    .run = run_upgrade,
};
