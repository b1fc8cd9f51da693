#include "client/locate.h"

#include "client/kernel.h"

#include <fcntl.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>

/* This asks nothing of any daemon or server. A blkdev mount's number is like any disk's. */
static int find_device(int directory, const char *path, int flags, dev_t *device, mode_t *type)
{
    struct statx attr;

    int rc = KERNEL(statx, directory, path, flags | AT_STATX_DONT_SYNC, STATX_TYPE, &attr);
    if (rc)
        return rc;
    if (type)
        *type = attr.stx_mode & S_IFMT;
    *device = makedev(attr.stx_dev_major, attr.stx_dev_minor);
    return 0;
}

/* snprintf is not safe in a signal handler, and open is. */
static char *put_number(char *to, unsigned number)
{
    unsigned unit = 1;

    while (number / unit >= 10)
        unit *= 10;
    for (; unit; unit /= 10)
        *to++ = (char)('0' + number / unit % 10);
    return to;
}

/* getxattr takes no directory, so a path that is relative to one goes through /proc. */
static int spell_out(int directory, const char *path, char to[PATH_MAX])
{
    char *end = to;

    if (path[0] != '/' && directory == AT_FDCWD)
        end = stpcpy(end, "./");
    else if (path[0] != '/')
        end = stpcpy(put_number(stpcpy(end, "/proc/thread-self/fd/"), (unsigned)directory), "/");

    size_t size = strlen(path) + 1;
    if (size > (size_t)(to + PATH_MAX - end))
        return -ENAMETOOLONG;
    memcpy(end, path, size);
    return 0;
}

int locate_path(int directory, const char *path, struct location *location)
{
    location->type = 0;

    /* The kernel reads the path first, so a bad pointer is an error and not a crash. */
    int found = find_device(directory, path, 0, &location->device, &location->type);
    if (found && found != -ENOENT)
        return found;

    int rc = spell_out(directory, path, location->path);
    if (rc || found == 0)
        return rc;
    strrchr(location->path, '/')[1] = '\0';
    return find_device(AT_FDCWD, location->path, 0, &location->device, NULL);
}

static int check_name(int length)
{
    if (length == (int)sizeof(struct pagerfs_token))
        return 0;
    return length == -ENOTCONN ? length : -ENOTTY;
}

int locate_daemon(const struct location *location, struct pagerfs_token *name)
{
    return check_name(KERNEL(getxattr, location->path, PAGERFS_CONTROL_XATTR, name, sizeof(*name)));
}

int locate_daemon_of(int fd, struct pagerfs_token *name)
{
    dev_t device;

    if (find_device(fd, "", AT_EMPTY_PATH, &device, NULL) != 0)
        return -ENOTTY;
    return check_name(KERNEL(fgetxattr, fd, PAGERFS_CONTROL_XATTR, name, sizeof(*name)));
}
