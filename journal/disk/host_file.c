#include "journal/disk/host_file.h"

#include <errno.h>
#include <fcntl.h>
#include <libgen.h>
#include <linux/fs.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <unistd.h>

int file_allocate(int fd, uint64_t from, uint64_t size)
{
    struct stat status;

    while (fallocate(fd, 0, (off_t)from, (off_t)(size - from)) != 0) {
        if (errno == EINTR)
            continue;
        if (errno != EOPNOTSUPP || fstat(fd, &status) != 0)
            return -errno;
        if ((uint64_t)status.st_size < size && ftruncate(fd, (off_t)size) != 0)
            return -errno;
        break;
    }
    return 0;
}

bool file_is_sparse(int fd)
{
    struct stat status;

    return fstat(fd, &status) == 0 && S_ISREG(status.st_mode) &&
           status.st_blocks * 512 < status.st_size;
}

void file_keep_in_place(int fd)
{
    int flags = 0;

    if (ioctl(fd, FS_IOC_GETFLAGS, &flags) != 0)
        return;
    flags |= FS_NOCOW_FL;
    ioctl(fd, FS_IOC_SETFLAGS, &flags); /* other hosts refuse it, and need none */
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
