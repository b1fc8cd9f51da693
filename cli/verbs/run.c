/* pagerfs run: starts a program with the shim preloaded. */
#include "cli/common/command.h"
#include "cli/common/verb.h"
#include "client/userfault.h"
#include "util/host_page.h"
#include "util/macros.h"

#include <errno.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define SHIM "libpagerfs-shim.so"

static bool holds_shim(const char *base, const char *relative, char directory[PATH_MAX])
{
    char path[2 * PATH_MAX];

    snprintf(path, sizeof(path), "%s/%s", base, relative);
    if (!realpath(path, directory))
        return false;
    snprintf(path, sizeof(path), "%s/%s", directory, SHIM);
    return access(path, R_OK) == 0;
}

/* It is sought from this program's own place, so an installed tree can be moved. */
static bool find_shim(char directory[PATH_MAX])
{
    char self[PATH_MAX];

    if (realpath("/proc/self/exe", self)) {
        *strrchr(self, '/') = '\0';
        if (holds_shim(self, "../client/" LT_OBJDIR, directory) ||
            holds_shim(self, SHIM_DIR_FROM_BIN, directory))
            return true;
    }
    return holds_shim("", SHIM_DIR, directory);
}

/* Adds an entry to the end of a list of paths, unless an outer `pagerfs run` has. */
static int append(const char *variable, const char *entry)
{
    const char *old = getenv(variable);
    char *list;

    if (!old || !*old)
        return setenv(variable, entry, 1) ? -errno : 0;
    const char *last = strrchr(old, ':');
    if (strcmp(last ? last + 1 : old, entry) == 0)
        return 0;
    if (asprintf(&list, "%s:%s", old, entry) < 0)
        return -ENOMEM;
    int rc = setenv(variable, list, 1) ? -errno : 0;
    free(list);
    return rc;
}

/* The loader splits LD_PRELOAD at spaces, but not its search path. */
static int preload(const char *directory)
{
    char path[PATH_MAX + sizeof(SHIM)];

    snprintf(path, sizeof(path), "%s/%s", directory, SHIM);
    if (!strchr(directory, ' '))
        return append("LD_PRELOAD", path);
    int rc = append("LD_LIBRARY_PATH", directory);
    return rc ? rc : append("LD_PRELOAD", SHIM);
}

static int arrange_shim(void)
{
    char directory[PATH_MAX];

    if (!find_shim(directory))
        return fail("cannot find %s, which belongs in %s", SHIM, SHIM_DIR);
    if (strpbrk(directory, ":;$"))
        return fail("cannot preload from %s: the loader takes no path with ':', ';' or '$'",
                    directory);
    int rc = preload(directory);
    return rc ? fail_errno(rc, "cannot set the environment") : 0;
}

static void explain_standing_aside(int error)
{
    const char *cause = strerror(-error);

    if (error == -EPERM)
        cause = "they need root, access to /dev/userfaultfd, or vm.unprivileged_userfaultfd=1";
    else if (error == -EOPNOTSUPP && host_page_size() != 4 * KIB)
        cause = "they need a machine with 4 KiB pages";
    else if (error == -EOPNOTSUPP)
        cause = "they need Linux 6.6 with userfaultfd";
    notify("running without direct mappings: %s", cause);
}

static int run(const struct arguments *arguments)
{
    int rc = userfault_probe(false);

    if (rc)
        explain_standing_aside(rc);

    /* Without direct mappings, the shim still makes a passthrough mapping's msync durable. */
    if (arrange_shim() != 0)
        return EXIT_OUR_FAILURE;
    return command_exec(arguments->operands);
}

const struct verb verb_run = {
    .name = "run",
    .summary = "run a program with direct mappings",
    .operands = "[--] COMMAND...",
    .description =
        "Runs an unmodified, dynamically linked program, and its children, so that their\n"
        "shared mappings of DAX files are the cache's own pages. Space is reserved at\n"
        "each first store, and msync is durable. Without the right to a full userfaultfd,\n"
        "it says so, and only makes msync durable.\n"
        "\n"
        "The exit status is the program's; 126 if it cannot be run, 127 if it is not\n"
        "found, and 125 if the shim cannot be loaded.\n",
    .examples = "pagerfs attr +dax /mnt/data/app.db\n"
                "pagerfs run -- sqlite3 -mmap 1000000000 /mnt/data/app.db\n",
    .min_operands = 1,
    .max_operands = ANY_NUMBER,
    .flags = VERB_OPTIONS_FIRST,
    .run = run,
};
