#include "cli/common/daemon.h"
#include "cli/common/mounts.h"
#include "cli/common/remount.h"
#include "cli/common/verb.h"
#include "journal/host.h"
#include "util/clock.h"
#include "util/path.h"
#include "util/suggest.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <unistd.h>

#define MOUNT_HELPER_USAGE 1
#define MOUNT_HELPER_FAILURE 32

#define UNMOUNT_GRACE (500 * MILLISECOND) /* for a umount that began at the same moment */
#define RIVAL_POLL_US 10000

static int refuse_option(const struct arguments *arguments, const struct mount_options *options,
                         const struct error *error)
{
    struct suggestion suggestion = {.typed = options->unknown};

    for (size_t i = 0; options->unknown[0] && mount_option_name(i); i++)
        suggestion_offer(&suggestion, mount_option_name(i));
    if (suggestion.best)
        return fail_usage(arguments, "%s; did you mean '%s'?", error->text, suggestion.best);
    return fail_usage(arguments, "%s", error->text);
}

static int read_options(const struct arguments *arguments, struct mount_options *options)
{
    struct error error;

    mount_options_init(options);
    options->sloppy = option_given(arguments, "sloppy");
    options->blkdev = strcmp(program_invocation_short_name, "mount.fuseblk.pagerfs") == 0;
    options->fs.journal.lock_wait_ms = LOCK_WAIT_MS;
    for (size_t i = 0; i < arguments->option_count; i++) {
        const struct given_option *given = &arguments->options[i];

        if (given->option->letter == 'o' && mount_options_parse(options, given->value, &error))
            return refuse_option(arguments, options, &error);
    }
    return 0;
}

static int clear_stale_mounts(const char *directory, struct error *error)
{
    struct mount_entry entry;

    while (mounts_find(directory, &entry, NULL) == 0 && entry.at_point && mounts_stale(&entry)) {
        int rc = mounts_unmount(&entry, true, error);

        if (rc)
            return error_wrap(error, rc, "cannot clear the mount of a daemon that has died");
    }
    return 0;
}

static int resolve_paths(char *const *operands, struct daemon_plan *plan, struct error *error)
{
    struct stat attr;

    if (!realpath(operands[0], plan->volume)) {
        if (errno == ENOENT)
            return error_set(error, -ENOENT, "%s: no such volume; 'pagerfs mkfs' makes one",
                             operands[0]);
        return error_errno(error, -errno, "%s", operands[0]);
    }
    if (!realpath(operands[1], plan->directory) || stat(plan->directory, &attr) != 0)
        return error_errno(error, -errno, "mount point %s", operands[1]);
    if (!S_ISDIR(attr.st_mode))
        return error_errno(error, -ENOTDIR, "mount point %s", operands[1]);
    if (path_below(plan->directory, plan->volume))
        return error_set(error, -EINVAL, "a mount on %s would hide its own volume", operands[1]);
    if (path_below(plan->volume, plan->directory))
        return error_set(error, -EINVAL, "mount point %s is inside the volume", operands[1]);
    return 0;
}

/* The daemon works in "/", and must not have to ask itself for its own index. */
static int resolve_index(struct daemon_plan *plan, struct error *error)
{
    char *home = plan->options.index_directory;
    const char *given = *home ? home : JOURNAL_INDEX_DIRECTORY;
    char absolute[PATH_MAX];
    int rc;

    if (!*home && !path_is_block_device(plan->volume))
        return 0;
    rc = path_resolve(given, absolute);
    if (rc)
        return error_errno(error, rc, "cannot keep the index in %s", given);
    if (path_below(plan->directory, absolute))
        return error_set(error, -EINVAL,
                         "a mount on %s would hide its own index, in %s; -o index=DIR moves it",
                         plan->directory, absolute);
    memcpy(home, absolute, sizeof(absolute));
    plan->options.fs.journal.index_directory = home;
    return 0;
}

static int choose_blkdev(struct daemon_plan *plan, struct error *error)
{
    if (!path_is_block_device(plan->volume))
        return 0;
    if (geteuid() != 0)
        return error_set(error, -EPERM, "%s: only root can mount a block device", plan->volume);
    plan->options.blkdev = true;
    return 0;
}

static bool find_rival(const struct daemon_plan *plan, struct mount_entry *entry)
{
    if (mounts_find_volume(plan->volume, entry) != 0)
        return false;
    return !entry->read_only || !plan->options.fs.journal.read_only ||
           path_is_block_device(plan->volume) || strcmp(entry->point, plan->directory) == 0;
}

/* The volume's lock is what keeps others out. This spares the wait for it, and can say where. */
static int refuse_second_mount(const struct daemon_plan *plan, struct error *error)
{
    uint64_t deadline = clock_now() + UNMOUNT_GRACE;
    struct mount_entry entry;

    while (find_rival(plan, &entry)) {
        if (clock_now() >= deadline)
            return error_set(error, -EBUSY, "%s is in use: it is already mounted on %s",
                             plan->volume, entry.point);
        usleep(RIVAL_POLL_US);
    }
    return 0;
}

static int prepare_mount(char *const *operands, struct daemon_plan *plan, struct error *error)
{
    int rc = clear_stale_mounts(operands[1], error);

    if (rc == 0)
        rc = resolve_paths(operands, plan, error);
    if (rc == 0)
        rc = choose_blkdev(plan, error);
    if (rc == 0)
        rc = resolve_index(plan, error);
    return rc ? rc : refuse_second_mount(plan, error);
}

static bool asks_for_fixed_options(const char *directory, const struct mount_options *options)
{
    const struct fs_options *fs = &options->fs;
    struct statvfs now;
    bool changes_noatime =
        statvfs(directory, &now) == 0 && fs->no_atime != ((now.f_flag & ST_NOATIME) != 0);

    return fs->cache_size || fs->flush_ms || fs->compress || fs->no_pool || options->dax_given ||
           options->passthrough || options->idmap != MOUNT_IDMAP_AUTO || fs->strict_atime ||
           options->index_directory[0] || changes_noatime;
}

/*
 * mount(8) repeats the options of /etc/fstab, so those that cannot change are not an error, and a
 * script that remounts is not told of them.
 */
static int change_mount(const struct arguments *arguments, const struct mount_options *options,
                        struct error *error)
{
    const char *directory = arguments->operands[1];
    bool quiet = (arguments->verb->flags & VERB_HELPER) && !option_given(arguments, "verbose") &&
                 !isatty(STDERR_FILENO);

    if (!quiet && asks_for_fixed_options(directory, options))
        notify("note: a remount leaves cache, flush, dax, passthrough, compress, nopool, "
               "idmap, index and the atime options as they were");
    return remount(directory, options, error);
}

/* Does all but start the daemon; for a remount, that is everything. */
static int prepare_or_remount(const struct arguments *arguments, struct daemon_plan *plan,
                              struct error *error)
{
    const char *namespace = option_value(arguments, "namespace");
    int rc = namespace ? mounts_enter_namespace(namespace, error) : 0;

    if (rc)
        return rc;
    if (plan->options.remount)
        return change_mount(arguments, &plan->options, error);
    return prepare_mount(arguments->operands, plan, error);
}

static int run_mount(const struct arguments *arguments)
{
    struct daemon_plan plan = {
        .foreground = option_given(arguments, "foreground"),
        .failure_status = failure_status(arguments->verb),
    };
    int status = read_options(arguments, &plan.options);
    struct error error;

    if (status || option_given(arguments, "fake"))
        return status;
    if (prepare_or_remount(arguments, &plan, &error)) {
        fail("%s", error.text);
        return plan.failure_status;
    }
    return plan.options.remount ? EXIT_SUCCESS : daemon_run(&plan);
}

const struct verb verb_mount = {
    .name = "mount",
    .summary = "mount a volume",
    .operands = "VOLUME DIR",
    .description =
        "Recovers VOLUME if need be, mounts it on DIR, and returns once DIR is usable.\n"
        "The daemon then logs to syslog. SIGTERM makes it flush, unmount and exit.\n"
        "A VOLUME that is a block device is always mounted with blkdev.\n"
        "\n"
        "Mount options (mount.pagerfs(8) has them all):\n"
        "  cache=SIZE              memory for file data\n"
        "  flush=SECONDS           how long a change may wait to be durable (default: 5)\n"
        "  dax=inode|always|never  which files can be mapped directly (default: inode)\n"
        "  passthrough             map DAX files directly in every program, where msync\n"
        "                          is then NOT durable; fsync is\n"
        "  blkdev                  make sync, syncfs and umount wait for the disk (root)\n"
        "  index=DIR               where the index is kept (default: in the volume, or\n"
        "                          in /var/cache/pagerfs for a block device)\n"
        "  compress                compress every file\n"
        "  ro                      write nothing to the volume\n"
        "  allow_other             let other users in (the default for root)\n",
    .examples = "pagerfs mount ~/volume ~/mnt\n"
                "pagerfs mount -o cache=1G,dax=always /srv/data.pagerfs /mnt/data\n"
                "pagerfs mount /dev/sdb1 /mnt/data\n",
    .options =
        (const struct verb_option[]){
            {"options", 'o', "LIST", "mount options, separated by commas"},
            {"foreground", 'f', NULL, "stay in the foreground, and log to standard error"},
            {0},
        },
    .min_operands = 2,
    .max_operands = 2,
    .run = run_mount,
};

const struct verb helper_mount = {
    .name = "mount.pagerfs",
    .operands = "VOLUME DIR",
    .description = "Mounts a volume for mount(8). See 'pagerfs mount --help'.\n",
    .examples = "mount -t pagerfs -o cache=1G /srv/data.pagerfs /mnt/data\n",
    .options =
        (const struct verb_option[]){
            {"options", 'o', "LIST", "mount options, separated by commas"},
            {"sloppy", 's', NULL, "ignore mount options that are not known"},
            {"fake", 'f', NULL, "check the options, and mount nothing"},
            {"namespace", 'N', "NS", "mount in the namespace of this process or file"},
            {"no-mtab", 'n', NULL, "ignored"},
            {"verbose", 'v', NULL, "say what a remount cannot change"},
            {"types", 't', "TYPE", "ignored"},
            {0},
        },
    .min_operands = 2,
    .max_operands = 2,
    .flags = VERB_HELPER,
    .usage_status = MOUNT_HELPER_USAGE,
    .failure_status = MOUNT_HELPER_FAILURE,
    .run = run_mount,
};
