#include "cli/common/admin.h"

#include "client/protocol.h"
#include "fs/inspect/report.h"
#include "fs/snapshot/snapshot.h"
#include "journal/host.h"
#include "util/macros.h"
#include "util/uuid.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

int admin_call(int fd, unsigned long command, void *argument, const char *action,
               struct error *error)
{
    if (TEMP_FAILURE_RETRY(ioctl(fd, command, argument)) >= 0)
        return 0;
    if (errno == EPERM)
        return error_set(error, -EPERM, "cannot %s: only root and the user who mounted it may",
                         action);
    if (errno == ENOTCONN || errno == ECONNABORTED)
        return error_set(error, -ENOTCONN, "cannot %s: its daemon has gone", action);
    if (errno == ENOTTY)
        return error_set(error, -ENOTTY, "cannot %s: its daemon is too old", action);
    return error_errno(error, -errno, "cannot %s", action);
}

/* Linux lets an ioctl through a read-only mount, and tells the daemon of no remount. */
int admin_check_writable(int fd, const char *action, struct error *error)
{
    struct statvfs mount;

    if (fstatvfs(fd, &mount) == 0 && (mount.f_flag & ST_RDONLY))
        return error_errno(error, -EROFS, "cannot %s", action);
    return 0;
}

/* Completing a name under the shelf leaves a slash after it. */
int admin_snapshot_name(char name[FS_NAME_MAX + 1], const char *typed, struct error *error)
{
    size_t length = strlen(typed);

    while (length > 1 && typed[length - 1] == '/')
        length--;
    snprintf(name, FS_NAME_MAX + 1, "%.*s", (int)length, typed);
    return snapshot_check_name(length > FS_NAME_MAX ? typed : name, error);
}

int admin_sync(int fd, struct error *error)
{
    /*
     * syncfs reaches only a blkdev mount's daemon, but it always makes the kernel start to send
     * its dirty pages. The daemon waits for them, and the second call reports a late refusal.
     */
    int pushed = syncfs(fd) == 0 ? 0 : -errno;
    int rc = admin_call(fd, PAGERFS_IOC_SYNC, NULL, "sync the volume", error);

    if (rc == 0 && pushed == 0 && syncfs(fd) != 0)
        pushed = -errno;
    if (rc == 0 && pushed)
        return error_errno(error, pushed, "a store through a mapping could not be written back");
    return rc;
}

int admin_prepare_unmount(const struct mount_entry *entry, int *flushed, struct error *error)
{
    int fd = mounts_open_root(entry->point, NULL);

    /* Root cannot enter the private mount of another user, but may still unmount it. */
    *flushed = 0;
    if (fd < 0)
        return 0;
    syncfs(fd);
    *flushed = admin_call(fd, PAGERFS_IOC_PREPARE_UNMOUNT, NULL, "flush", NULL);
    close(fd);
    if (*flushed == -EBUSY)
        return error_set(error, -EBUSY, "%s is busy: a program has a file mapped", entry->point);
    return 0;
}

int admin_get_stats(int fd, struct stats *stats, struct error *error)
{
    struct pagerfs_ioc_stats reply = {0};
    int rc = admin_call(fd, PAGERFS_IOC_STATS, &reply, "read the counters of the mount", error);

    *stats = (struct stats){0};
    for (size_t i = 0; i < min_u64(reply.count, PAGERFS_STATS_MAX); i++) {
        for (const struct stat_field *field = stat_fields; field->name; field++) {
            if (strncmp(field->name, reply.stats[i].name, sizeof(reply.stats[i].name)) == 0)
                *stat_value(stats, field) = reply.stats[i].value;
        }
    }
    return rc;
}

static int start_report(int fd, const struct inspect_request *request, uint64_t *id,
                        struct error *error)
{
    struct pagerfs_ioc_start_report start = {
        .limit = request->limit,
        .view = request->topic,
        .flags = (request->json ? PAGERFS_REPORT_JSON : 0) |
                 (request->style.color ? PAGERFS_REPORT_COLOR : 0) |
                 (request->style.unicode ? PAGERFS_REPORT_UNICODE : 0),
        .columns = request->style.columns,
    };
    int rc;

    if (strlen(request->path) >= sizeof(start.path))
        return error_errno(error, -ENAMETOOLONG, "%.40s...", request->path);
    memcpy(start.path, request->path, strlen(request->path));
    rc = admin_call(fd, PAGERFS_IOC_START_REPORT, &start, "look inside the mount", error);
    if (rc == -EBUSY)
        return error_set(error, rc, "another trace of this mount is running");
    if (rc == -EMFILE)
        return error_set(error, rc, "too many programs are inspecting this mount");
    *id = start.id;
    return rc;
}

int admin_report(int fd, const struct inspect_request *request, const volatile sig_atomic_t *stop,
                 struct error *error)
{
    struct pagerfs_ioc_read_report piece = {0};
    int rc = start_report(fd, request, &piece.id, error);

    while (rc == 0) {
        piece.flags = stop && *stop ? PAGERFS_REPORT_STOP : 0;
        rc = admin_call(fd, PAGERFS_IOC_READ_REPORT, &piece, "read from the mount", error);
        piece.length = min_u64(piece.length, sizeof(piece.data));
        if (rc == 0 && (piece.flags & PAGERFS_REPORT_END))
            return error_set(error, piece.status, "%.*s", (int)piece.length, piece.data);
        if (rc == 0 &&
            (fwrite(piece.data, 1, piece.length, stdout) < piece.length || fflush(stdout)))
            break; /* main reports it */
    }
    return rc;
}

int admin_report_unmounted(const char *volume, const char *index_directory,
                           const struct inspect_request *request, struct error *error)
{
    const struct fs_options options = {
        .journal = {.read_only = true,
                    .manual = true,
                    .lock_wait_ms = LOCK_WAIT_MS,
                    .index_directory = index_directory},
        .cache_size = FS_CACHE_MIN,
    };
    struct fs *fs;
    int rc = fs_open(volume, &options, &fs, error);

    if (rc)
        return error_wrap(error, rc, "%s", volume);
    rc = inspect_report(fs, request, stdout, error);
    fs_close(fs);
    return rc;
}

void admin_describe_snapshot(struct json *json, const struct pagerfs_ioc_snapshot *snapshot)
{
    char created[TIME_TEXT_SIZE];
    char id[UUID_TEXT_SIZE];

    json_string(json, "name", snapshot->name);
    json_string(json, "id", uuid_to_text(id, snapshot->id));
    json_string(json, "created", time_format(created, snapshot->seconds, snapshot->nanoseconds));
}

const char *admin_inner_path(const struct target *target, const char *path)
{
    return target->fd >= 0 ? path_below(target->point, path) : NULL;
}

/* A volume may itself be kept on a pagerfs mount. */
static bool looks_like_volume(const char *path)
{
    struct journal_identity identity;
    int rc = journal_identify(path, &identity, NULL);

    return rc == 0 || rc == -EPROTONOSUPPORT || rc == -EBADMSG;
}

int admin_open_target(const char *path, struct target *target, struct error *error)
{
    struct mount_entry entry;
    char absolute[PATH_MAX];
    bool inside =
        mounts_find(path, &entry, NULL) == 0 && (entry.at_point || !looks_like_volume(path));

    *target = (struct target){.fd = -1};
    if (!inside && mounts_find_volume(path, &entry) != 0)
        return 0;
    target->fd = mounts_open_root(entry.point, error);
    if (target->fd < 0)
        return target->fd;
    memcpy(target->point, entry.point, sizeof(target->point));
    if (inside && realpath(path, absolute))
        snprintf(target->inner, sizeof(target->inner), "%s",
                 admin_inner_path(target, absolute) ?: "");
    return 0;
}

int admin_open_mount(const char *path, struct target *target, struct error *error)
{
    int rc = admin_open_target(path, target, error);

    if (rc || target->fd >= 0)
        return rc;
    if (access(path, F_OK) != 0)
        return error_errno(error, -errno, "%s", path);
    return error_set(error, -ENODEV, "%s is not on a pagerfs mount", path);
}
