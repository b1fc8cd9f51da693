#include "fs/fuse/mount/mounting.h"

#include "fs/fuse/channel/wire.h"
#include "fs/fuse/mount/blkdev.h"
#include "journal/host.h"
#include "util/log.h"
#include "util/macros.h"

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#define READ_AHEAD_KIB 1024

PRINTF_LIKE(2, 0)
static void log_for_libfuse(enum fuse_log_level level, const char *format, va_list arguments)
{
    char line[512];

    vsnprintf(line, sizeof(line), format, arguments);
    line[strcspn(line, "\n")] = '\0';
    log_line(level <= FUSE_LOG_ERR ? LOG_ERR : LOG_INFO, "%s", line);
}

static int list_options(const struct server *server, char **list)
{
    const struct mount_options *options = &server->options;
    const char *words[] = {
        "subtype=pagerfs",
        "default_permissions",
        options->fs.journal.read_only ? "ro" : "rw",
        options->suid ? "suid" : "nosuid",
        options->dev ? "dev" : "nodev",
        options->exec ? "exec" : "noexec",
        options->sync ? "sync" : NULL,
        options->dirsync ? "dirsync" : NULL,
        options->fs.no_atime ? "noatime" : NULL,
        options->allow_other ? "allow_other" : NULL,
    };
    char *source;

    if (asprintf(&source, "fsname=%s", server->volume) < 0)
        return -1;

    int rc = fuse_opt_add_opt_escaped(list, source);

    free(source);
    for (size_t i = 0; i < ARRAY_COUNT(words) && rc == 0; i++)
        rc = words[i] ? fuse_opt_add_opt(list, words[i]) : 0;
    return rc;
}

static struct fuse_session *new_session(struct server *server,
                                        const struct fuse_lowlevel_ops *handlers)
{
    struct fuse_args arguments = FUSE_ARGS_INIT(0, NULL);
    struct fuse_session *session = NULL;
    char *list = NULL;

    if (list_options(server, &list) == 0 && fuse_opt_add_arg(&arguments, "pagerfs") == 0 &&
        fuse_opt_add_arg(&arguments, "-o") == 0 && fuse_opt_add_arg(&arguments, list) == 0)
        session = fuse_session_new(&arguments, handlers, sizeof(*handlers), server);
    fuse_opt_free_args(&arguments);
    free(list);
    return session;
}

/* The device number of whatever is mounted there, or 0. No daemon is asked. */
static dev_t device_at(const char *directory)
{
    struct statx attr;

    if (statx(AT_FDCWD, directory, AT_STATX_DONT_SYNC, 0, &attr))
        return 0;
    return makedev(attr.stx_dev_major, attr.stx_dev_minor);
}

/* libfuse gives no error code, so look for the usual causes. */
static int explain_failure(const struct server *server, struct error *error)
{
    if (access("/dev/fuse", R_OK | W_OK))
        return error_errno(error, -errno, "cannot use /dev/fuse");
    if (geteuid() != 0 && access(server->directory, W_OK))
        return error_errno(error, -errno, "cannot mount on %s", server->directory);
    if (geteuid() != 0 && server->options.allow_other)
        return error_set(error, -EPERM,
                         "cannot mount on %s: allow_other needs user_allow_other in /etc/fuse.conf",
                         server->directory);
    return error_set(error, -EPERM, "cannot mount on %s: %s", server->directory,
                     geteuid() == 0 ? "the kernel refused" : "fusermount3 is missing, or refused");
}

static int mount_session(struct server *server, struct error *error)
{
    if (server->options.blkdev)
        return blkdev_mount(server, error);
    if (fuse_session_mount(server->session, server->directory))
        return explain_failure(server, error);
    return 0;
}

int mounting_begin(struct server *server, const struct fuse_lowlevel_ops *handlers,
                   struct error *error)
{
    fuse_set_log_func(log_for_libfuse);
    server->session = new_session(server, handlers);
    if (!server->session)
        return error_set(error, -ENOMEM, "cannot start a FUSE session");

    int rc = mount_session(server, error);

    if (rc)
        return rc;
    server->mounted_as = device_at(server->directory);
    rc = wire_attach(server);
    return rc ? error_errno(error, rc, "cannot use /dev/fuse") : 0;
}

void mounting_tune(const struct server *server)
{
    char path[64];

    snprintf(path, sizeof(path), "/sys/class/bdi/%u:%u%s/read_ahead_kb", major(server->mounted_as),
             minor(server->mounted_as), server->options.blkdev ? "-fuseblk" : "");

    int setting = open(path, O_WRONLY | O_CLOEXEC);

    if (setting >= 0) {
        dprintf(setting, "%d\n", READ_AHEAD_KIB);
        close(setting);
    }
}

/*
 * libfuse unmounts by path, unless its descriptor reports an error. After a lazy unmount the path
 * may be another filesystem's, so a broken pipe takes the descriptor's place.
 */
static void disown_directory(const struct server *server)
{
    int ends[2];

    if (pipe2(ends, O_CLOEXEC) == 0) {
        dup3(ends[1], server->device, O_CLOEXEC);
        close(ends[0]);
        close(ends[1]);
    }
}

/* Once the connection has ended, its device number may be another mount's. */
static bool still_has_directory(const struct server *server)
{
    struct pollfd connection = {.fd = server->device};

    return server->mounted_as && server->mounted_as == device_at(server->directory) &&
           poll(&connection, 1, 0) == 0;
}

void mounting_end(struct server *server)
{
    if (!server->session)
        return;

    bool mounted = still_has_directory(server);

    if (server->mounted_as && !mounted)
        disown_directory(server);
    fuse_session_unmount(server->session);
    fuse_session_destroy(server->session);
    server->session = NULL;
    if (mounted && server->options.blkdev)
        blkdev_unmount(server);
    if (server->mount_namespace >= 0)
        close(server->mount_namespace);
    journal_claim_device(
        fs_journal(server->fs)); /* for the last flush, unless a mount still has it */
}
