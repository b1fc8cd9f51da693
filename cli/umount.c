#include "cli/admin.h"
#include "cli/mounts.h"
#include "cli/outcome.h"
#include "cli/verb.h"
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

/* Tells one life of a filesystem from the next that gets its device number; 0 if there is none. */
static ino_t superblock_identity(dev_t device)
{
    struct stat attr;
    char path[64];

    snprintf(path, sizeof(path), "/sys/class/bdi/%u:%u", major(device), minor(device));
    return stat(path, &attr) == 0 ? attr.st_ino : 0;
}

static bool mounted_elsewhere(const struct mount_entry *entry, ino_t identity)
{
    if (entry->shared)
        return true;
    for (int i = 0; identity && superblock_identity(entry->device) == identity; i++) {
        if (i == LINGER_TRIES)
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

/*
 * `flushed` is the result of the sync before the unmount. It stands if the daemon cannot be heard.
 */
static int await_daemon(const struct mount_entry *entry, int connection, int flushed,
                        struct error *error)
{
    int closed = 0;

    if (connection < 0) {
        if (journal_wait_unlocked(entry->volume, UNLOCK_WAIT_MS) == -ETIMEDOUT)
            return error_set(error, -ETIMEDOUT, "unmounted, but %s is still in use", entry->volume);
    } else if (!outcome_receive(connection, &closed)) {
        return error_set(error, -EIO, "unmounted, but the daemon died before it had closed %s",
                         entry->volume);
    }
    if (closed || flushed)
        return error_errno(
            error, closed ? closed : flushed,
            "unmounted, but the last flush of %s failed, so recent changes may be lost",
            entry->volume);
    return 0;
}

static int flush_and_unmount(const struct mount_entry *entry, int connection, struct error *error)
{
    ino_t identity = superblock_identity(entry->device);
    int flushed = 0;
    int rc = admin_prepare_unmount(entry, &flushed, error);

    if (rc == 0)
        rc = unmount_when_idle(entry, error);
    if (rc)
        return rc;
    if (mounted_elsewhere(entry, identity))
        return error_set(error, -EBUSY,
                         "unmounted here, but %s is still mounted elsewhere: "
                         "by a bind mount, or in another mount namespace",
                         entry->volume);
    return await_daemon(entry, connection, flushed, error);
}

static int unmount(const char *path, bool lazy, struct error *error)
{
    struct mount_entry entry;
    int connection;
    int rc = mounts_find(path, &entry, error);

    if ((rc || !entry.at_point) && mounts_find_volume(path, &entry) != 0)
        return rc ? rc : error_set(error, -EINVAL, "%s is not a mount point", path);
    if (lazy || mounts_stale(&entry))
        return mounts_unmount(&entry, true, error);
    connection = outcome_connect(&entry);
    rc = flush_and_unmount(&entry, connection, error);
    if (connection >= 0)
        close(connection);
    return rc;
}

static int run_umount(const struct arguments *arguments)
{
    const char *namespace = option_value(arguments, "namespace");
    bool lazy = option_given(arguments, "lazy") || option_given(arguments, "force");
    struct error error;

    if ((namespace && mounts_enter_namespace(namespace, &error)) ||
        unmount(arguments->operands[0], lazy, &error)) {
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
