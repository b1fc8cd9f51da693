#include "client/userfault.h"

#include "client/kernel.h"

#include <fcntl.h>
#include <linux/userfaultfd.h>
#include <sys/ioctl.h>

#ifndef UFFD_FEATURE_POISON
#define UFFD_FEATURE_POISON (1 << 14)
#endif

#define FEATURES                                                                                   \
    (UFFD_FEATURE_MISSING_SHMEM | UFFD_FEATURE_MINOR_SHMEM | UFFD_FEATURE_WP_HUGETLBFS_SHMEM |     \
     UFFD_FEATURE_POISON)

/* The device gives a full userfaultfd to anyone who may open it. */
static int open_through_device(long flags)
{
    int device = KERNEL(openat, AT_FDCWD, "/dev/userfaultfd", O_RDWR | O_CLOEXEC);
    if (device < 0)
        return -EPERM;
    int fd = KERNEL(ioctl, device, USERFAULTFD_IOC_NEW, flags);
    KERNEL(close, device);
    return fd;
}

int userfault_open(bool user_mode)
{
    if (page_size() != 4096)
        return -EOPNOTSUPP;

    long flags = O_CLOEXEC | O_NONBLOCK | (user_mode ? UFFD_USER_MODE_ONLY : 0);
    int fd = KERNEL(userfaultfd, flags);
    if (fd == -EPERM)
        fd = open_through_device(flags);
    if (fd < 0)
        return fd == -ENOSYS || fd == -EINVAL ? -EOPNOTSUPP : fd;

    struct uffdio_api api = {.api = UFFD_API, .features = FEATURES};
    if (KERNEL(ioctl, fd, UFFDIO_API, &api) < 0 || (api.features & FEATURES) != FEATURES) {
        KERNEL(close, fd);
        return -EOPNOTSUPP;
    }
    return fd;
}

int userfault_probe(bool user_mode)
{
    int fd = userfault_open(user_mode);
    return fd < 0 ? fd : KERNEL(close, fd);
}
