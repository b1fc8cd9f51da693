#include "cli/common/admin.h"
#include "cli/common/mounts.h"
#include "cli/common/outcome.h"
#include "cli/common/verb.h"
#include "journal/journal.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#define POLL_MICROSECONDS 20000
#define BUSY_TRIES 10    /* a program such as `stats --watch` holds the mount for a moment */
#define LINGER_TRIES 150 /* so may a mount namespace that is on its way out */
#define UNLOCK_WAIT_MS 600000

#define UMOUNT_HELPER_FAILURE 32

struct unmounting {
    struct mount_entry entry;
    bool frees_volume; /* `pagerfs umount` promises that; umount(8) ends one mount of many */
    ino_t identity;    /* from superblock_identity, while it was mounted */
    int connection;    /* cli/common/outcome.h; or negative */
    int flushed;       /* the result of the sync before the unmount */
};

/* Tells one life of a filesystem from the next that gets its device number. 0 if there is none. */
static ino_t superblock_identity(const struct mount_entry *entry)
{
    struct stat attr;
    char path[64];

    snprintf(path, sizeof(path), "/sys/class/bdi/%u:%u%s", major(entry->device),
             minor(entry->device), entry->blkdev ? "-fuseblk" : "");
    return stat(path, &attr) == 0 ? attr.st_ino : 0;
}

/* Asked after the unmount, which may have propagated to the other mounts too. */
static bool mounted_elsewhere(const struct unmounting *job)
{
    if (!job->identity)
        return mounts_has_another(&job->entry);
    for (int i = 0; superblock_identity(&job->entry) == job->identity; i++) {
        if (!job->frees_volume || i == LINGER_TRIES || mounts_has_another(&job->entry))
            return true;
        usleep(POLL_MICROSECONDS);
    }
    return false;
}

static int unmount_when_idle(const struct mount_entry *entry, struct error *error)
{
    int rc = mounts_unmount(entry, false, error);

    for (int i = 1; rc == -EBUSY && i < BUSY_TRIES; i++) {
        usleep(POLL_MICROSECONDS);
        rc = mounts_unmount(entry, false, error);
    }
    return rc;
}

static int report_flush(const struct unmounting *job, int result, struct error *error)
{
    if (result == 0)
        return 0;
    return error_errno(error, result,
                       "unmounted, but the last flush of %s failed, so recent changes may be lost",
                       job->entry.volume);
}

static int report_other_mount(const struct unmounting *job, struct error *error)
{
    if (!job->frees_volume)
        return report_flush(job, job->flushed, error);
    return error_set(error, -EBUSY,
                     "unmounted here, but %s is still mounted elsewhere: "
                     "by a bind mount, or in another mount namespace",
                     job->entry.volume);
}

/* Without /sys, only the daemon's staying on shows that another namespace has the mount. */
static int await_daemon(const struct unmounting *job, struct error *error)
{
    const char *volume = job->entry.volume;
    int closed = 0;
    int rc = job->connection >= 0
                 ? outcome_receive(job->connection, job->identity ? -1 : LOCK_WAIT_MS, &closed)
                 : journal_wait_unlocked(volume, job->identity ? UNLOCK_WAIT_MS : LOCK_WAIT_MS);

    if (rc == -ETIMEDOUT && !job->identity)
        return report_other_mount(job, error);
    if (rc == -ETIMEDOUT)
        return error_set(error, rc, "unmounted, but %s is still in use", volume);
    if (rc == -EPIPE)
        return error_set(error, -EIO, "unmounted, but the daemon died before it had closed %s",
                         volume);
    return report_flush(job, closed ? closed : job->flushed, error);
}

static int flush_and_unmount(struct unmounting *job, struct error *error)
{
    int rc = admin_prepare_unmount(&job->entry, &job->flushed, error);

    if (rc == -EBUSY && job->entry.shared && !job->frees_volume) {
        job->flushed = 0; /* the mapping lives on through the other mount */
        rc = 0;
    }
    if (rc == 0)
        rc = unmount_when_idle(&job->entry, error);
    if (rc)
        return rc;
    return mounted_elsewhere(job) ? report_other_mount(job, error) : await_daemon(job, error);
}

static int unmount(const char *path, bool lazy, bool frees_volume, struct error *error)
{
    struct unmounting job = {.frees_volume = frees_volume};
    int rc = mounts_find(path, &job.entry, error);

    if ((rc || !job.entry.at_point) && mounts_find_volume(path, &job.entry) != 0)
        return rc ? rc : error_set(error, -EINVAL, "%s is not a mount point", path);
    if (lazy || mounts_stale(&job.entry))
        return mounts_unmount(&job.entry, true, error);
    job.identity = superblock_identity(&job.entry);
    job.connection = outcome_connect(&job.entry);
    rc = flush_and_unmount(&job, error);
    if (job.connection >= 0)
        close(job.connection);
    return rc;
}

static int run_umount(const struct arguments *arguments)
{
    const char *namespace = option_value(arguments, "namespace");
    bool lazy = option_given(arguments, "lazy") || option_given(arguments, "force");
    struct error error;

    if ((namespace && mounts_enter_namespace(namespace, &error)) ||
        unmount(arguments->operands[0], lazy, !(arguments->verb->flags & VERB_HELPER), &error)) {
        fail("%s", error.text);
        return failure_status(arguments->verb);
    }
    return EXIT_SUCCESS;
}

const struct verb verb_umount = {
    .name = "umount",
    .summary = "unmount a volume, and wait until it is flushed",
    .operands = "DIR|VOLUME",
    .description = "Unmounts a volume. Unlike umount(8), it returns only when the volume is\n"
                   "flushed and free, and it fails if the last flush did.\n",
    .examples = "pagerfs umount ~/mnt\n",
    .options =
        (const struct verb_option[]){
            {"lazy", 'l', NULL, "detach it now even if it is busy, and do not wait"},
            {0},
        },
    .min_operands = 1,
    .max_operands = 1,
    .run = run_umount,
};

const struct verb helper_umount = {
    .name = "umount.fuse.pagerfs",
    .operands = "DIR",
    .description = "Unmounts a volume for umount(8). See 'pagerfs umount --help'.\n",
    .examples = "umount -c /mnt/data\n",
    .options =
        (const struct verb_option[]){
            {"lazy", 'l', NULL, "detach it now even if it is busy, and do not wait"},
            {"force", 'f', NULL, "the same"},
            {"namespace", 'N', "NS", "unmount in the namespace of this process or file"},
            {"no-mtab", 'n', NULL, "ignored"},
            {"read-only", 'r', NULL, "ignored"},
            {"verbose", 'v', NULL, "ignored"},
            {"types", 't', "TYPE", "ignored"},
            {0},
        },
    .min_operands = 1,
    .max_operands = 1,
    .flags = VERB_HELPER,
    .usage_status = EXIT_FAILURE,
    .failure_status = UMOUNT_HELPER_FAILURE,
    .run = run_umount,
};
