#include "journal/disk/host_file.h"

#include <errno.h>
#include <fcntl.h>
#include <libgen.h>
#include <linux/fs.h>
#include <linux/magic.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/statfs.h>
#include <sys/statvfs.h>
#include <unistd.h>

int file_allocate(int fd, uint64_t from, uint64_t size)
{
    struct stat old;
    int rc;

    if (fstat(fd, &old) != 0)
        return -errno;
    rc = TEMP_FAILURE_RETRY(fallocate(fd, 0, (off_t)from, (off_t)(size - from))) == 0 ? 0 : -errno;
    if (rc == 0 || (uint64_t)old.st_size >= size)
        return rc == -EOPNOTSUPP ? 0 : rc;
    if (rc == -EOPNOTSUPP)
        return ftruncate(fd, (off_t)size) == 0 ? 0 : -errno;
    /* A failed fallocate keeps what it got, which may be all that the host had. */
    return ftruncate(fd, old.st_size) == 0 ? rc : -errno;
}

uint64_t file_host_room(int fd)
{
    struct statvfs host;

    if (fstatvfs(fd, &host) != 0 || host.f_blocks == 0)
        return UINT64_MAX / 2;
    return (uint64_t)host.f_bavail * host.f_frsize;
}

void file_keep_in_place(int fd)
{
    int flags = 0;

    if (ioctl(fd, FS_IOC_GETFLAGS, &flags) != 0)
        return;
    flags = (flags & ~FS_COMPR_FL) | FS_NOCOW_FL; /* btrfs takes only one of the two */
    ioctl(fd, FS_IOC_SETFLAGS, &flags);           /* other hosts refuse it, and need none */
}

bool file_moves(int fd)
{
    struct statfs host;
    int flags = 0;

    return fstatfs(fd, &host) == 0 && (uint32_t)host.f_type == BTRFS_SUPER_MAGIC &&
           ioctl(fd, FS_IOC_GETFLAGS, &flags) == 0 && !(flags & FS_NOCOW_FL);
}

/* Not flock: while a device's node has that, udev ignores the whole disk. */
int file_lock(int fd, bool shared)
{
    struct flock lock = {.l_type = shared ? F_RDLCK : F_WRLCK};

    if (fcntl(fd, F_OFD_SETLK, &lock) == 0)
        return 0;
    return errno == EAGAIN || errno == EACCES ? -EAGAIN : 0;
}

bool file_locked_by_another(int fd)
{
    struct flock lock = {.l_type = F_WRLCK};

    return fcntl(fd, F_OFD_GETLK, &lock) == 0 && lock.l_type != F_UNLCK;
}

int file_sync_name(const char *path)
{
    char *copy = strdup(path);
    int directory = copy ? open(dirname(copy), O_RDONLY | O_DIRECTORY | O_CLOEXEC) : -1;
    int rc = directory >= 0 && fsync(directory) == 0 ? 0 : -errno;

    if (directory >= 0)
        close(directory);
    free(copy);
    return rc;
}
