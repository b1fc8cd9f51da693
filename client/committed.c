/*
 * pagerfs_open_committed. An ioctl cannot return a descriptor, so the daemon gives a secret name,
 * and the work here is to find a directory of the same mount to open it in.
 */
#include "client/pagerfs.h"
#include "client/protocol.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#define LINK_SIZE 48
#define MOUNTINFO_DEVICE 2 /* fields, counted from 0 */
#define MOUNTINFO_POINT 4

/* The functions that take one return the result, or -ENOENT for the search to go on. */
struct search {
    int fd;
    dev_t device;
    char link[LINK_SIZE];         /* the descriptor, in /proc */
    struct pagerfs_ioc_view view; /* made only once there is somewhere to open it */
};

/* It asks no daemon or server, since the file may be on any filesystem. */
static int find_device(int fd, dev_t *device)
{
    struct statx attr;

    if (statx(fd, "", AT_EMPTY_PATH | AT_STATX_DONT_SYNC, STATX_TYPE, &attr) < 0)
        return -errno;
    *device = makedev(attr.stx_dev_major, attr.stx_dev_minor);
    return 0;
}

static int open_view_in(struct search *search, int directory)
{
    if (!search->view.name[0] && ioctl(search->fd, PAGERFS_IOC_MAKE_VIEW, &search->view) < 0)
        return -errno;
    search->view.name[sizeof(search->view.name) - 1] = '\0';
    int fd = openat(directory, search->view.name, O_RDONLY | O_CLOEXEC);
    return fd < 0 ? -errno : fd;
}

static int errno_or_go_on(void)
{
    return errno == EMFILE || errno == ENFILE || errno == ENOMEM ? -errno : -ENOENT;
}

static int try_directory(struct search *search, const char *path)
{
    int directory = open(path, O_PATH | O_DIRECTORY | O_CLOEXEC);
    dev_t device = 0;
    int rc = -ENOENT;

    if (directory < 0)
        return errno_or_go_on();
    if (find_device(directory, &device) == 0 && device == search->device &&
        faccessat(directory, ".", X_OK, AT_EACCESS) == 0)
        rc = open_view_in(search, directory);
    close(directory);
    return rc;
}

/* An unlinked file still has its path here, though its nearest directories may be gone too. */
static int try_ancestors(struct search *search)
{
    char path[PATH_MAX];
    ssize_t length = readlink(search->link, path, sizeof(path) - 1);
    int rc = -ENOENT;

    path[length < 0 ? 0 : length] = '\0';
    for (char *slash; rc == -ENOENT && (slash = strrchr(path, '/'));) {
        *slash = '\0';
        rc = try_directory(search, slash == path ? "/" : path);
    }
    return rc;
}

/* The kernel writes a space, a tab, a newline and a backslash as \ and three octal digits. */
static char *unescape(char *text)
{
    char *to = text;

    for (const char *from = text; *from; from++) {
        if (from[0] == '\\' && strspn(from + 1, "01234567") >= 3) {
            *to++ = (char)((from[1] - '0') << 6 | (from[2] - '0') << 3 | (from[3] - '0'));
            from += 3;
        } else {
            *to++ = *from;
        }
    }
    *to = '\0';
    return text;
}

static int try_mount(struct search *search, char *line)
{
    char *fields[MOUNTINFO_POINT + 1];
    char device[32];

    for (size_t i = 0; i <= MOUNTINFO_POINT; i++) {
        fields[i] = strsep(&line, " ");
        if (!fields[i])
            return -ENOENT;
    }
    snprintf(device, sizeof(device), "%u:%u", major(search->device), minor(search->device));
    if (strcmp(fields[MOUNTINFO_DEVICE], device) != 0)
        return -ENOENT;
    return try_directory(search, unescape(fields[MOUNTINFO_POINT]));
}

/* For a file that is bind-mounted by itself, or was opened through a mount that is gone. */
static int try_mount_table(struct search *search)
{
    FILE *table = fopen("/proc/thread-self/mountinfo", "re");
    char *line = NULL;
    size_t size = 0;
    int rc = -ENOENT;

    if (!table)
        return errno_or_go_on();
    while (rc == -ENOENT && getline(&line, &size, table) > 0)
        rc = try_mount(search, line);
    free(line);
    fclose(table);
    return rc;
}

/* What the daemon would refuse must not pass for a mount that cannot be reached. */
static int check_descriptor(int fd)
{
    unsigned flags;
    int rc = pagerfs_get_flags(fd, &flags);

    return rc == 0 && (fcntl(fd, F_GETFL) & O_ACCMODE) == O_WRONLY ? -EBADF : rc;
}

int pagerfs_open_committed(int fd)
{
    struct search search = {.fd = fd};
    int rc = check_descriptor(fd);

    if (rc == 0)
        rc = find_device(fd, &search.device);
    if (rc < 0)
        return rc;
    snprintf(search.link, sizeof(search.link), "/proc/thread-self/fd/%d", fd);
    rc = try_ancestors(&search);
    if (rc == -ENOENT)
        rc = try_mount_table(&search);
    if (rc == -ENOENT)
        rc = try_directory(&search, ".");
    if (rc != -EROFS)
        return rc;

    /* Nothing on a read-only volume can change, so the file is its own view. */
    rc = open(search.link, O_RDONLY | O_CLOEXEC);
    return rc < 0 ? -errno : rc;
}
