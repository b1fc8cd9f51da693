#include "cli/common/files.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <unistd.h>

static int discard(const char *path, const struct pagerfs_range *range)
{
    int rc = pagerfs_discard(range->fd, range->offset, range->length);

    if (rc == -EINVAL)
        return fail("%s is not atomic or in a transaction, so it has no last commit to return to",
                    path);
    if (rc == -EBUSY)
        return fail("cannot discard the changes to %s: the transaction is another process's", path);
    return rc < 0 ? fail_on_file(rc, "discard the changes to", path) : EXIT_SUCCESS;
}

static int run(const struct arguments *arguments)
{
    const char *path = arguments->operands[0];
    struct pagerfs_range range;
    int status = range_options(arguments, &range);

    if (status != 0)
        return status;
    range.fd = open_regular_file(path, O_WRONLY);
    if (range.fd < 0)
        return EXIT_FAILURE;
    status = discard(path, &range);
    close(range.fd);
    return status;
}

const struct verb verb_discard = {
    .name = "discard",
    .summary = "return a file in a transaction to its last commit",
    .operands = "FILE",
    .description = "Drops what was written to the file since it was last synced. Every reader and\n"
                   "mapping then sees the committed bytes. With no range, the size returns too.\n"
                   "\n"
                   "It is for an atomic file, or for a FILE of the 'pagerfs txn' that runs it.\n",
    .examples = "pagerfs discard /mnt/data/table\n"
                "pagerfs discard --offset 8K --length 4K /mnt/data/table\n",
    .options = (const struct verb_option[]){OFFSET_OPTION, LENGTH_OPTION, {0}},
    .min_operands = 1,
    .max_operands = 1,
    .run = run,
};
