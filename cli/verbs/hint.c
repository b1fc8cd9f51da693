#include "cli/common/files.h"

#include <fcntl.h>
#include <stdlib.h>
#include <unistd.h>

static const char *const hint_names[] = {"willneed", "dontneed", "alwaysneed", NULL};
static const enum pagerfs_hint hints[] = {PAGERFS_HINT_WILL_NEED, PAGERFS_HINT_DONT_NEED,
                                          PAGERFS_HINT_ALWAYS_NEED};

static int give(const char *path, enum pagerfs_hint hint, const struct pagerfs_range *range)
{
    int fd = open_regular_file(path, O_RDONLY);

    if (fd < 0)
        return EXIT_FAILURE;
    int rc = pagerfs_hint(fd, hint, range->offset, range->length);
    close(fd);
    return rc < 0 ? fail_on_file(rc, "give a hint for", path) : EXIT_SUCCESS;
}

static int run(const struct arguments *arguments)
{
    struct pagerfs_range range;
    int index = choose_word(arguments, "hint", arguments->operands[0], hint_names);
    int status = index < 0 ? EXIT_USAGE : range_options(arguments, &range);

    if (status != 0)
        return status;
    for (size_t i = 1; i < arguments->count; i++) {
        if (give(arguments->operands[i], hints[index], &range) != EXIT_SUCCESS)
            status = EXIT_FAILURE;
    }
    return status;
}

const struct verb verb_hint = {
    .name = "hint",
    .summary = "tell the cache what will be needed",
    .operands = "willneed|dontneed|alwaysneed FILE...",
    .description = "  willneed    starts loading the file, and returns\n"
                   "  dontneed    evicts it before anything else; unsaved changes are kept\n"
                   "  alwaysneed  loads it, and evicts it only when nothing else is left\n"
                   "\n"
                   "No hint lets the cache grow past its size, or outlasts the mount.\n",
    .examples = "pagerfs hint alwaysneed /mnt/data/index\n"
                "pagerfs hint willneed --offset 1G --length 64M /mnt/data/video\n",
    .options = (const struct verb_option[]){OFFSET_OPTION, LENGTH_OPTION, {0}},
    .min_operands = 2,
    .max_operands = ANY_NUMBER,
    .run = run,
};
