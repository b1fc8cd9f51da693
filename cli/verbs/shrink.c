#include "cli/common/admin.h"
#include "cli/common/verb.h"
#include "client/protocol.h"
#include "util/macros.h"
#include "util/size.h"

#include <inttypes.h>
#include <stdlib.h>
#include <unistd.h>

struct shrinkage {
    bool dry_run;
    bool relative;
    uint64_t typed;

    uint64_t size;  /* that the volume has, in the end */
    uint64_t least; /* that it could have, after a dry run */
};

static uint64_t wanted_size(const struct shrinkage *shrinkage)
{
    if (!shrinkage->relative)
        return shrinkage->typed;
    return shrinkage->size - min_u64(shrinkage->size, shrinkage->typed);
}

static int shrink_mounted(int fd, struct shrinkage *shrinkage, struct error *error)
{
    struct pagerfs_ioc_shrink request = {.flags = shrinkage->dry_run ? PAGERFS_SHRINK_DRY_RUN : 0};
    struct stats stats;
    /* What the kernel still has to write needs room too. */
    int rc = admin_sync(fd, error);

    if (rc == 0)
        rc = admin_get_stats(fd, &stats, error);
    if (rc)
        return rc;
    shrinkage->size = stats.volume.size;
    request.size = wanted_size(shrinkage);
    rc = admin_call(fd, PAGERFS_IOC_SHRINK, &request, "shrink the volume", error);
    if (rc)
        return rc;
    if (request.status)
        return error_set(error, request.status, "%.*s", (int)sizeof(request.message),
                         request.message);
    shrinkage->least = request.least;
    rc = admin_get_stats(fd, &stats, error);
    shrinkage->size = stats.volume.size;
    return rc;
}

static int shrink_unmounted(const char *path, const char *index_directory,
                            struct shrinkage *shrinkage, struct error *error)
{
    const struct journal_options options = {
        .manual = true,
        .read_only = shrinkage->dry_run,
        .lock_wait_ms = LOCK_WAIT_MS,
        .index_directory = index_directory,
    };
    struct journal_info info;
    struct journal *journal;
    int rc = journal_open(path, &options, &journal, error);
    int closed;

    if (rc)
        return rc;
    journal_get_info(journal, &info);
    shrinkage->size = info.size;
    if (shrinkage->dry_run)
        shrinkage->least = journal_least_size(journal);
    else
        rc = journal_shrink(journal, wanted_size(shrinkage), error);
    journal_get_info(journal, &info);
    shrinkage->size = info.size;
    closed = journal_close(journal);
    return rc == 0 && closed ? error_errno(error, closed, "closing it") : rc;
}

/* The least size is given exactly, so that it can be typed in. */
static int report_dry_run(const char *path, const struct shrinkage *shrinkage, bool has_size)
{
    uint64_t wanted = wanted_size(shrinkage);
    char size[SIZE_TEXT_SIZE];

    size_format(size, shrinkage->size);
    if (shrinkage->least < shrinkage->size)
        printf("The volume is %s, and can shrink to %" PRIu64 " MiB.\n", size,
               shrinkage->least / MIB);
    else
        printf("The volume is %s, and is as small as it can get.\n", size);
    if (has_size && (wanted < shrinkage->least || wanted > shrinkage->size))
        return fail("%s: it cannot shrink to %s", path, size_format(size, wanted));
    return EXIT_SUCCESS;
}

static int run_shrink(const struct arguments *arguments)
{
    const char *path = arguments->operands[0];
    const char *text = option_value(arguments, "size");
    struct shrinkage shrinkage = {
        .dry_run = !text || option_given(arguments, "dry-run"),
        .relative = text && text[0] == '-',
    };
    char size[SIZE_TEXT_SIZE];
    struct target target;
    struct error error;
    int rc;

    if (text && size_parse(text + shrinkage.relative, &shrinkage.typed, &error))
        return fail_usage(arguments, "%s", error.text);
    if (admin_open_target(path, &target, &error))
        return fail("%s", error.text);
    if (target.fd < 0) {
        rc = shrink_unmounted(path, option_value(arguments, "index"), &shrinkage, &error);
    } else {
        rc = shrink_mounted(target.fd, &shrinkage, &error);
        close(target.fd);
    }
    if (rc)
        return fail("%s: %s", path, error.text);
    if (shrinkage.dry_run)
        return report_dry_run(path, &shrinkage, text != NULL);
    printf("The volume is now %s.\n", size_format(size, shrinkage.size));
    return EXIT_SUCCESS;
}

const struct verb verb_shrink = {
    .name = "shrink",
    .summary = "make a volume smaller, mounted or not",
    .operands = "VOLUME|DIR",
    .description = "Moves what lies past the new end, and then cuts the volume there. A crash\n"
                   "leaves it whole, with the old size or the new. With no size, it only says\n"
                   "how small the volume can get.\n",
    .examples = "pagerfs shrink ~/mnt\n"
                "pagerfs shrink --size 2G ~/volume\n"
                "pagerfs shrink --size -1G ~/mnt\n",
    .options =
        (const struct verb_option[]){
            {"size", 's', "SIZE", "the new size or, after a -, how much to take off"},
            {"dry-run", 'n', NULL, "change nothing, and say how small it can get"},
            INDEX_OPTION,
            {0},
        },
    .min_operands = 1,
    .max_operands = 1,
    .run = run_shrink,
};
