#include "cli/common/admin.h"
#include "cli/common/verb.h"
#include "client/protocol.h"
#include "util/size.h"

#include <stdlib.h>
#include <unistd.h>

struct growth {
    bool relative;
    uint64_t size; /* as it was typed, and then the new size */
};

static int grow_mounted(int fd, struct growth *growth, struct error *error)
{
    struct pagerfs_ioc_grow request = {0};
    struct stats stats;
    int rc = admin_get_stats(fd, &stats, error);

    request.size = growth->size + (growth->relative ? stats.volume.size : 0);
    if (rc == 0)
        rc = admin_call(fd, PAGERFS_IOC_GROW, &request, "grow the volume", error);
    if (rc == 0 && request.status)
        rc =
            error_set(error, request.status, "%.*s", (int)sizeof(request.message), request.message);
    if (rc == 0)
        rc = admin_get_stats(fd, &stats, error);
    growth->size = stats.volume.size;
    return rc;
}

static int grow_unmounted(const char *path, const char *index_directory, struct growth *growth,
                          struct error *error)
{
    const struct journal_options options = {
        .manual = true,
        .to_grow = true,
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
    rc = journal_grow(journal, growth->size + (growth->relative ? info.size : 0), error);
    journal_get_info(journal, &info);
    growth->size = info.size;
    closed = journal_close(journal);
    return rc == 0 && closed ? error_errno(error, closed, "closing it") : rc;
}

static int run_grow(const struct arguments *arguments)
{
    const char *path = arguments->operands[0];
    const char *text = option_value(arguments, "size");
    struct growth growth = {.relative = text && text[0] == '+'};
    char size[SIZE_TEXT_SIZE];
    struct target target;
    struct error error;
    int rc;

    if (!text)
        return fail_usage(arguments, "grow needs --size SIZE");
    if (size_parse(text + growth.relative, &growth.size, &error))
        return fail_usage(arguments, "%s", error.text);
    if (admin_open_target(path, &target, &error))
        return fail("%s", error.text);
    if (target.fd < 0) {
        rc = grow_unmounted(path, option_value(arguments, "index"), &growth, &error);
    } else {
        rc = grow_mounted(target.fd, &growth, &error);
        close(target.fd);
    }
    if (rc)
        return fail("%s: %s", path, error.text);
    printf("The volume is now %s.\n", size_format(size, growth.size));
    return EXIT_SUCCESS;
}

const struct verb verb_grow = {
    .name = "grow",
    .summary = "enlarge a volume, mounted or not",
    .operands = "VOLUME|DIR",
    .description = "Enlarges a volume, durably.\n",
    .examples = "pagerfs grow --size 8G ~/volume\n"
                "pagerfs grow --size +1G ~/mnt\n",
    .options =
        (const struct verb_option[]){
            {"size", 's', "SIZE", "the new size or, after a +, how much to add"},
            INDEX_OPTION,
            {0},
        },
    .min_operands = 1,
    .max_operands = 1,
    .run = run_grow,
};
