/*
 * Asking the daemon of a mount for something. `fd` is a directory there, as from mounts_open_root.
 */
#ifndef CLI_COMMON_ADMIN_H
#define CLI_COMMON_ADMIN_H

#include "cli/common/mounts.h"
#include "client/protocol.h"
#include "fs/inspect/inspect.h"
#include "fs/inspect/stats.h"
#include "util/json.h"

#include <signal.h>

/* Sends an ioctl. An error gets a message that begins "cannot " and then `action`. */
int admin_call(int fd, unsigned long command, void *argument, const char *action,
               struct error *error);

/*
 * Makes all but open transactions durable, the kernel's dirty pages included. It
 * fails if one of those was refused.
 */
int admin_sync(int fd, struct error *error);

/* -EROFS for a read-only mount, with such a message. */
int admin_check_writable(int fd, const char *action, struct error *error);

/* Copies and checks the name of a snapshot, as it was typed. */
int admin_snapshot_name(char name[FS_NAME_MAX + 1], const char *typed, struct error *error);

/* Counters that the daemon does not have are 0. */
int admin_get_stats(int fd, struct stats *stats, struct error *error);

/* Copies a report to standard output. Once `*stop` is set, if that is given, it ends it early. */
int admin_report(int fd, const struct inspect_request *request, const volatile sig_atomic_t *stop,
                 struct error *error);

/* The same for a volume that has no daemon, which it opens read-only. The directory may be NULL. */
int admin_report_unmounted(const char *volume, const char *index_directory,
                           const struct inspect_request *request, struct error *error);

/* Flushes, and stores the result in `flushed`. Fails only if the mount must stay. */
int admin_prepare_unmount(const struct mount_entry *entry, int *flushed, struct error *error);

/* Adds its name, id and time to an object. */
void admin_describe_snapshot(struct json *json, const struct pagerfs_ioc_snapshot *snapshot);

/* What a verb that takes "VOLUME|DIR" was given. */
struct target {
    int fd; /* of the mount's top directory; -1 for a volume that is not mounted */
    char point[PATH_MAX];
    char inner[PATH_MAX]; /* where the path leads, from that directory; "" for the top */
};

/* A mounted volume stands for its mount. The caller closes `fd`. */
int admin_open_target(const char *path, struct target *target, struct error *error);

/* The same, but it is an error if nothing is mounted. */
int admin_open_mount(const char *path, struct target *target, struct error *error);

/* If `path` is an absolute path into the target's mount, the part from its top; otherwise NULL. */
const char *admin_inner_path(const struct target *target, const char *path);

#endif
