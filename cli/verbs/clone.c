#include "cli/common/files.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

struct clone {
    const char *source_path;
    char dest_path[PATH_MAX];
    struct pagerfs_range source;
    struct stat source_attr;
    uint64_t dest_offset;
    bool ranged; /* it writes into DEST, and does not replace it */
    bool force;
    bool committed;
};

/* As with cp, a directory stands for the file of the same name in it. */
static int name_dest(struct clone *clone, const char *dest)
{
    const char *slash = strrchr(clone->source_path, '/');
    const char *name = slash ? slash + 1 : clone->source_path;
    struct stat attr;
    int length;

    if (stat(dest, &attr) == 0 && S_ISDIR(attr.st_mode))
        length = snprintf(clone->dest_path, PATH_MAX, "%s/%s", dest, name);
    else
        length = snprintf(clone->dest_path, PATH_MAX, "%s", dest);
    return length < PATH_MAX ? 0 : fail_on_file(-ENAMETOOLONG, "use", dest);
}

static int copy_and_sync(const struct clone *clone, int dest)
{
    const struct pagerfs_range *source = &clone->source;
    int64_t copied =
        pagerfs_copy(source->fd, source->offset, dest, clone->dest_offset, source->length);

    if (copied < 0)
        return (int)copied;
    if (!clone->ranged && ftruncate(dest, copied) < 0)
        return -errno;
    return fsync(dest) < 0 ? -errno : 0;
}

static int clone_into(const struct clone *clone, int dest)
{
    struct stat attr;

    if (fstat(dest, &attr) < 0)
        return fail_on_file(-errno, "use", clone->dest_path);
    if (attr.st_dev != clone->source_attr.st_dev)
        return fail("%s and %s are on different mounts, so they cannot share pages: use cp",
                    clone->source_path, clone->dest_path);
    int rc = copy_and_sync(clone, dest);
    if (rc == -EINVAL && attr.st_ino == clone->source_attr.st_ino)
        return fail("%s and %s are the same file, and the ranges overlap", clone->source_path,
                    clone->dest_path);
    return rc < 0 ? fail_on_file(rc, "clone to", clone->dest_path) : EXIT_SUCCESS;
}

static int clone_into_existing(const struct clone *clone)
{
    if (!clone->ranged && !clone->force)
        return fail("%s exists: use --force to replace its contents", clone->dest_path);
    int dest = open_regular_file(clone->dest_path, O_WRONLY);
    if (dest < 0)
        return EXIT_FAILURE;
    int status = clone_into(clone, dest);
    close(dest);
    return status;
}

/* A DEST that it creates is removed again if the clone fails. */
static int clone_to_dest(const struct clone *clone)
{
    int dest = open(clone->dest_path, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC,
                    clone->source_attr.st_mode & ACCESSPERMS);
    if (dest < 0 && errno == EEXIST)
        return clone_into_existing(clone);
    if (dest < 0)
        return fail_on_file(-errno, "create", clone->dest_path);
    int status = clone_into(clone, dest);
    close(dest);
    if (status != EXIT_SUCCESS)
        unlink(clone->dest_path);
    return status;
}

/* Returns the descriptor to copy from, or -1. */
static int open_source(struct clone *clone)
{
    int fd = open_regular_file(clone->source_path, O_RDONLY);

    if (fd < 0)
        return -1;
    int source = fstat(fd, &clone->source_attr) < 0 ? -errno : fd;
    if (source >= 0 && clone->committed)
        source = pagerfs_open_committed(fd);
    if (source != fd)
        close(fd);
    if (source >= 0)
        return source;
    if (source == -ENOTTY)
        fail("--committed needs a daemon of this release: mount the volume again");
    else
        fail_on_file(source, clone->committed ? "read the last commit of" : "use",
                     clone->source_path);
    return -1;
}

static int run(const struct arguments *arguments)
{
    struct clone clone = {
        .source_path = arguments->operands[0],
        .ranged = option_given(arguments, "offset") || option_given(arguments, "length") ||
                  option_given(arguments, "dest-offset"),
        .force = option_given(arguments, "force"),
        .committed = option_given(arguments, "committed"),
    };
    int status = range_options(arguments, &clone.source);

    if (status == 0)
        status = size_option(arguments, "dest-offset", &clone.dest_offset);
    if (status == 0)
        status = name_dest(&clone, arguments->operands[1]);
    if (status != 0)
        return status;
    clone.source.fd = open_source(&clone);
    if (clone.source.fd < 0)
        return EXIT_FAILURE;
    status = clone_to_dest(&clone);
    close(clone.source.fd);
    return status;
}

const struct verb verb_clone = {
    .name = "clone",
    .summary = "copy a file, or a range of it, by sharing its pages",
    .operands = "SOURCE DEST",
    .description = "Makes a durable copy that takes no space until one of the two is changed. It\n"
                   "includes changes to SOURCE that are not saved yet, unless --committed is\n"
                   "given, which makes it a consistent backup. DEST may be a directory.\n"
                   "\n"
                   "With an offset or a length, it writes that range into DEST and leaves the\n"
                   "rest. Any offsets work; pages are shared if they are equal modulo 4096.\n",
    .examples = "pagerfs clone /mnt/data/disk.img /mnt/data/before-upgrade.img\n"
                "pagerfs clone --committed /mnt/data/app.db /mnt/data/backup.db\n"
                "pagerfs clone --offset 1M --length 4M --dest-offset 8M old.img new.img\n",
    .options =
        (const struct verb_option[]){
            OFFSET_OPTION,
            LENGTH_OPTION,
            {"dest-offset", 0, "SIZE", "write here in DEST, not at its beginning"},
            {"committed", 0, NULL, "copy SOURCE as it was at its last commit"},
            {"force", 'f', NULL, "replace the contents of a DEST that exists"},
            {0},
        },
    .min_operands = 2,
    .max_operands = 2,
    .run = run,
};
