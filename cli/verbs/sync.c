#include "cli/common/admin.h"
#include "cli/common/files.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

static int sync_volume(const struct arguments *arguments)
{
    const char *path = arguments->operands[0];
    struct error error;

    if (arguments->option_count > 0)
        return fail_usage(arguments, "%s is a directory, and a range needs a file", path);
    int fd = open_file_or_directory(path);
    if (fd < 0)
        return EXIT_FAILURE;
    int rc = admin_sync(fd, &error);
    close(fd);
    return rc < 0 ? fail("%s: %s", path, error.text) : EXIT_SUCCESS;
}

/* Committing another process's transaction takes the right to write. */
static int open_to_commit(const char *path)
{
    unsigned flags;
    int fd = open_regular_file(path, O_RDONLY);

    if (fd < 0 || pagerfs_get_flags(fd, &flags) < 0 || !(flags & PAGERFS_FILE_ATOMIC))
        return fd;
    close(fd);
    return open_regular_file(path, O_WRONLY);
}

static int commit(const struct arguments *arguments, const struct pagerfs_range *ranges)
{
    int rc = pagerfs_commit(ranges, arguments->count);

    if (rc == -EXDEV)
        return fail("the files are on different mounts, so they cannot commit as one");
    if (rc < 0)
        return fail_on_file(rc, "commit",
                            arguments->count == 1 ? arguments->operands[0] : "the files");
    return EXIT_SUCCESS;
}

static int sync_files(const struct arguments *arguments)
{
    struct pagerfs_range ranges[PAGERFS_MAX_FILES];
    struct pagerfs_range range;
    size_t opened = 0;
    int status = range_options(arguments, &range);

    if (status != 0)
        return status;
    if (arguments->count > PAGERFS_MAX_FILES)
        return fail("one commit holds at most %d files", PAGERFS_MAX_FILES);
    for (; opened < arguments->count; opened++) {
        range.fd = open_to_commit(arguments->operands[opened]);
        if (range.fd < 0)
            break;
        ranges[opened] = range;
    }
    status = opened == arguments->count ? commit(arguments, ranges) : EXIT_FAILURE;
    while (opened > 0)
        close(ranges[--opened].fd);
    return status;
}

static int run(const struct arguments *arguments)
{
    struct stat attr;

    if (arguments->count == 1 && stat(arguments->operands[0], &attr) == 0 && S_ISDIR(attr.st_mode))
        return sync_volume(arguments);
    return sync_files(arguments);
}

const struct verb verb_sync = {
    .name = "sync",
    .summary = "make a whole mount durable, or commit files as one",
    .operands = "DIR | FILE...",
    .description = "With a directory, makes everything on its mount durable, except open\n"
                   "transactions. sync(1) does that only under -o blkdev.\n"
                   "\n"
                   "With up to 16 files of one mount, makes them durable in one commit. Under\n"
                   "'pagerfs txn' that commits them so far. With the right to write an atomic\n"
                   "file, it commits another process's changes, unless that began a transaction.\n",
    .examples = "pagerfs sync /mnt/data\n"
                "pagerfs sync /mnt/data/table /mnt/data/index\n",
    .options = (const struct verb_option[]){OFFSET_OPTION, LENGTH_OPTION, {0}},
    .min_operands = 1,
    .max_operands = ANY_NUMBER,
    .run = run,
};
