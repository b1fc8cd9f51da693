#include "cli/common/progress.h"
#include "cli/common/verb.h"
#include "fs/check/check.h"
#include "util/escape.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>

/* The bits that fsck(8) defines. */
enum {
    FSCK_CLEAN = 0,
    FSCK_REPAIRED = 1,
    FSCK_DAMAGED = 4,
    FSCK_FAILED = 8,
    FSCK_USAGE = 16,
    FSCK_CANCELLED = 32,
};

static int conclude(const char *volume, const struct check_options *options,
                    const struct check_summary *summary)
{
    escape_print(stdout, volume);
    if (summary->found)
        printf(": %" PRIu64 " problem%s", summary->found, plural(summary->found));
    if (summary->remaining && summary->remaining == summary->lasting) {
        bool repaired = options->mode == CHECK_REPAIR && summary->found > summary->lasting;

        printf("; %s in snapshots, which no repair changes: 'pagerfs snapshot delete' clears it\n",
               repaired ? "what is left is lost data" : "all that is wrong is lost data");
        return (repaired ? FSCK_REPAIRED : 0) | FSCK_DAMAGED;
    }
    if (summary->remaining && options->mode != CHECK_REPAIR) {
        printf(", not repaired; run 'pagerfs fsck -y%s' to repair\n",
               options->data ? " --data" : "");
        return FSCK_DAMAGED;
    }
    if (summary->remaining) {
        printf("; %" PRIu64 " could not be repaired; 'pagerfs extract' copies out what is left\n",
               summary->remaining);
        return FSCK_REPAIRED | FSCK_DAMAGED;
    }
    printf("%s: %" PRIu64 " inode%s, %" PRIu64 " page%s of data",
           summary->found ? ", repaired" : ": clean", summary->inodes, plural(summary->inodes),
           summary->pages, plural(summary->pages));
    if (summary->snapshots)
        printf(", %" PRIu64 " snapshot%s", summary->snapshots, plural(summary->snapshots));
    if (summary->orphans)
        printf(", %" PRIu64 " orphan%s for the next mount", summary->orphans,
               plural(summary->orphans));
    putchar('\n');
    return summary->found ? FSCK_REPAIRED : FSCK_CLEAN;
}

static int run(const struct arguments *arguments)
{
    const char *volume = arguments->operands[0];
    bool preen = option_given(arguments, "preen") || option_given(arguments, "auto");
    bool yes = option_given(arguments, "yes");
    struct check_options options = {
        .mode = preen ? CHECK_PREEN : CHECK_ONLY,
        .data = option_given(arguments, "data"),
        .report = print_finding,
        .progress = progress_show,
        .index_directory = option_value(arguments, "index"),
    };
    struct check_summary summary;
    struct error error;

    if (preen + yes + option_given(arguments, "no") > 1)
        return fail_usage(arguments, "only one of -n, -p and -y may be given");
    if (yes)
        options.mode = CHECK_REPAIR;
    progress_start();

    int rc = check_volume(volume, &options, &summary, &error);
    progress_clear();
    if (!rc)
        return conclude(volume, &options, &summary);
    if (rc == -ECANCELED) {
        fail("%s: cancelled; it is safe to run fsck again", volume);
        return FSCK_CANCELLED;
    }
    fail("%s: %s", volume, error.text);
    return rc == -EBADMSG ? FSCK_DAMAGED | FSCK_FAILED : FSCK_FAILED;
}

const struct verb verb_fsck = {
    .name = "fsck",
    .summary = "check a volume that is not mounted, and repair it",
    .operands = "VOLUME",
    .description =
        "Checks the superblocks, the log, the index, the tree, and every count, and names\n"
        "the path and offset of what is damaged. A crash needs no fsck: mount recovers.\n"
        "A repair moves a file that has lost bytes to /lost+found, with zeros in their\n"
        "place, and deletes a snapshot that is beyond repair. It may be killed and run\n"
        "again.\n"
        "\n"
        "The exit status is the sum of: 1 repaired, 4 damage remains, 8 could not check,\n"
        "16 bad arguments, 32 cancelled.\n",
    .examples = "pagerfs fsck --data ~/volume\n"
                "pagerfs fsck -y --data ~/volume\n",
    .options =
        (const struct verb_option[]){
            {"no", 'n', NULL, "change no byte (the default)"},
            {"preen", 'p', NULL, "repair only if that loses nothing and moves nothing"},
            {"auto", 'a', NULL, "the same as -p"},
            {"yes", 'y', NULL, "repair everything"},
            {"data", 0, NULL, "also verify every page, and walk every snapshot"},
            INDEX_OPTION,
            {"force", 'f', NULL, "accepted for fsck(8); every check is a full one"},
            {0},
        },
    .min_operands = 1,
    .max_operands = 1,
    .usage_status = FSCK_USAGE,
    .failure_status = FSCK_FAILED,
    .run = run,
};
