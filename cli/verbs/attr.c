#include "cli/common/files.h"
#include "util/escape.h"
#include "util/macros.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

static const char *const flag_names[] = {"dax", "atomic", "compress", NULL};
static const unsigned flag_bits[] = {PAGERFS_FILE_DAX, PAGERFS_FILE_ATOMIC, PAGERFS_FILE_COMPRESS};

struct change {
    unsigned set;
    unsigned clear;
};

static int show(int fd, const char *path)
{
    unsigned flags;
    int rc = pagerfs_get_flags(fd, &flags);

    if (rc < 0)
        return fail_on_file(rc, "read the flags of", path);
    for (size_t i = 0; i < ARRAY_COUNT(flag_bits); i++)
        printf("%c%s ", flags & flag_bits[i] ? '+' : '-', flag_names[i]);
    escape_print(stdout, path);
    putchar('\n');
    return EXIT_SUCCESS;
}

static int apply(int fd, const char *path, struct change change)
{
    struct stat attr;

    if (change.set & PAGERFS_FILE_ATOMIC && fstat(fd, &attr) == 0 && S_ISDIR(attr.st_mode))
        return fail("%s is a directory: only a regular file can be atomic", path);
    int rc = pagerfs_change_flags(fd, change.set, change.clear);
    if (rc == -EPERM)
        return fail("cannot change the flags of %s: only its owner or root may, and not while it "
                    "is immutable",
                    path);
    return rc < 0 ? fail_on_file(rc, "change the flags of", path) : EXIT_SUCCESS;
}

/* An open for reading may be passthrough, and while that lasts the atomic flag cannot change. */
static int open_for(const char *path, struct change change)
{
    struct stat attr;

    if (((change.set | change.clear) & PAGERFS_FILE_ATOMIC) && stat(path, &attr) == 0 &&
        S_ISREG(attr.st_mode) && access(path, W_OK) == 0)
        return open_regular_file(path, O_WRONLY);
    return open_file_or_directory(path);
}

static int visit(const char *path, struct change change)
{
    int fd = open_for(path, change);

    if (fd < 0)
        return EXIT_FAILURE;
    int status = change.set || change.clear ? apply(fd, path, change) : show(fd, path);
    close(fd);
    return status;
}

/* As with chmod, the last word about a flag wins. */
static bool parse_change(const struct arguments *arguments, const char *word, struct change *change)
{
    int index = choose_word(arguments, "flag", word + 1, flag_names);

    if (index < 0)
        return false;
    change->set &= ~flag_bits[index];
    change->clear &= ~flag_bits[index];
    *(word[0] == '+' ? &change->set : &change->clear) |= flag_bits[index];
    return true;
}

static int run(const struct arguments *arguments)
{
    struct change change = {0};
    char **word = arguments->operands;
    int status = EXIT_SUCCESS;

    for (; *word && (**word == '+' || **word == '-'); word++) {
        if (!parse_change(arguments, *word, &change))
            return EXIT_USAGE;
    }
    if (!*word)
        return fail_usage(arguments, "no PATH was given");
    for (; *word; word++) {
        if (visit(*word, change) != EXIT_SUCCESS)
            status = EXIT_FAILURE;
    }
    return status;
}

const struct verb verb_attr = {
    .name = "attr",
    .summary = "show or change the flags of files",
    .operands = "[+FLAG|-FLAG]... PATH...",
    .description = "Sets (+) and clears (-) flags, or with none given, shows them.\n"
                   "\n"
                   "  dax       programs map the cache's own pages, from the next first open\n"
                   "  atomic    every change is in a transaction: a sync commits, a close aborts\n"
                   "  compress  data written from now on is compressed\n"
                   "\n"
                   "New files inherit dax and compress from their directory. Only a regular file\n"
                   "can be atomic. Write ./-name for a path that starts with + or -.\n"
                   "'pagerfs txn' gives transactions on any file, with no flag.\n",
    .examples = "pagerfs attr +atomic /mnt/data/table\n"
                "pagerfs attr +dax -compress /mnt/data/maps\n"
                "pagerfs attr /mnt/data/*\n",
    .min_operands = 1,
    .max_operands = ANY_NUMBER,
    .flags = VERB_DASH_OPERANDS,
    .run = run,
};
