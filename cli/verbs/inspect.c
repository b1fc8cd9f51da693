#include "cli/common/admin.h"
#include "cli/common/verb.h"

#include <stdlib.h>
#include <unistd.h>

#define DEFAULT_COMMITS 20

/* A word's place is its topic's number. The NULL takes that of INSPECT_TRACE, which has a verb. */
static const char *const topic_names[] = {
    [INSPECT_SUPER] = "super", [INSPECT_SEGMENTS] = "segments", [INSPECT_JOURNAL] = "journal",
    [INSPECT_TREE] = "tree",   [INSPECT_FILE] = "file",         NULL,
};

static int read_request(const struct arguments *arguments, struct inspect_request *request)
{
    const char *path = arguments->count > 2 ? arguments->operands[2] : NULL;
    int topic = INSPECT_SUPER;

    if (arguments->count > 1)
        topic = choose_word(arguments, "view", arguments->operands[1], topic_names);
    if (topic < 0)
        return EXIT_USAGE;
    if (path && topic != INSPECT_FILE && topic != INSPECT_TREE)
        return fail_usage(arguments, "unexpected argument '%s'", path);
    *request = (struct inspect_request){
        .topic = topic,
        .style = style_of(stdout),
        .json = option_given(arguments, "json"),
        .top = FS_ROOT_INO,
        .path = path,
        .limit = DEFAULT_COMMITS,
    };
    return option_number(arguments, "last", &request->limit);
}

static int inspect_target(const struct arguments *arguments, const struct target *target,
                          struct inspect_request request)
{
    struct error error;
    int rc;

    if (arguments->count == 1 && target->inner[0])
        request.topic = INSPECT_FILE;
    if (request.topic == INSPECT_FILE && !request.path && !target->inner[0])
        return fail_usage(arguments, "the view 'file' needs a PATH");
    request.path =
        request.path ? admin_inner_path(target, request.path) ?: request.path : target->inner;
    rc = target->fd >= 0
             ? admin_report(target->fd, &request, NULL, &error)
             : admin_report_unmounted(arguments->operands[0], option_value(arguments, "index"),
                                      &request, &error);
    return rc ? fail("%s", error.text) : EXIT_SUCCESS;
}

static int run_inspect(const struct arguments *arguments)
{
    struct inspect_request request = {0};
    struct target target;
    struct error error;
    int status = read_request(arguments, &request);

    if (status)
        return status;
    if (admin_open_target(arguments->operands[0], &target, &error))
        return fail("%s", error.text);
    status = inspect_target(arguments, &target, request);
    if (target.fd >= 0)
        close(target.fd);
    return status;
}

const struct verb verb_inspect = {
    .name = "inspect",
    .summary = "show what is inside a volume, mounted or not",
    .operands = "VOLUME|DIR [VIEW [PATH]]",
    .description = "Shows one view of a volume, and changes nothing.\n"
                   "\n"
                   "Views:\n"
                   "  super        its identity, space and state (the default)\n"
                   "  segments     a map of how full each segment of the log is\n"
                   "  journal      the latest commits, decoded\n"
                   "  tree [PATH]  every name, with its inode, size and flags\n"
                   "  file PATH    a map of a file's page states, beside its extents\n"
                   "\n"
                   "PATH starts at the top of the volume. Given only a file on a mount, it shows\n"
                   "that file. A snapshot's files are under .pagerfs/snapshots/NAME.\n",
    .examples = "pagerfs inspect ~/volume\n"
                "pagerfs inspect ~/mnt segments\n"
                "pagerfs inspect ~/mnt/data.db\n"
                "pagerfs inspect --json --last 1 ~/volume journal\n",
    .options =
        (const struct verb_option[]){
            {"json", 'j', NULL, "print JSON"},
            {"last", 'n', "COUNT", "how many commits to show (default: 20; 0 for all)"},
            INDEX_OPTION,
            {0},
        },
    .min_operands = 1,
    .max_operands = 3,
    .run = run_inspect,
};
