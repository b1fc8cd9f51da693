#include "pager/core/uffd.h"

#include "pager/pager.h"
#include "util/macros.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/userfaultfd.h>
#include <stdio.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/uio.h>
#include <unistd.h>

/* Linux 6.4 and 6.6 added these. */
#ifndef UFFDIO_CONTINUE_MODE_WP
#define UFFDIO_CONTINUE_MODE_WP ((__u64)1 << 1)
#endif
#ifndef UFFDIO_POISON
struct uffdio_poison {
    struct uffdio_range range;
    __u64 mode;
    __s64 updated;
};
#define UFFDIO_POISON_MODE_DONTWAKE ((__u64)1 << 0)
#define UFFDIO_POISON _IOWR(UFFDIO, 0x08, struct uffdio_poison)
#endif

bool uffd_is_genuine(int fd)
{
    static const char expected[] = "anon_inode:[userfaultfd]";
    char path[32];
    char target[sizeof(expected)];
    (void)snprintf(path, sizeof(path), "/proc/self/fd/%d", fd);
    ssize_t length = readlink(path, target, sizeof(target));
    return length == sizeof(expected) - 1 && memcmp(target, expected, sizeof(expected) - 1) == 0;
}

/* The client shares the description, so it can clear O_NONBLOCK at any time. */
static ssize_t read_without_blocking(int uffd, struct uffd_msg *message)
{
    struct iovec part = {message, sizeof(*message)};
    ssize_t got = preadv2(uffd, &part, 1, -1, RWF_NOWAIT);
    if (got >= 0 || errno != EOPNOTSUPP)
        return got;
    /* Before Linux 6.10. */
    if (fcntl(uffd, F_SETFL, O_NONBLOCK))
        return -1;
    return read(uffd, message, sizeof(*message));
}

int uffd_next_fault(int uffd, struct uffd_fault *fault)
{
    struct uffd_msg message;
    if (read_without_blocking(uffd, &message) < 0)
        return errno == EINTR ? -EAGAIN : -errno;
    /* No event was to be asked for, and reading this one has given us a descriptor. */
    if (message.event == UFFD_EVENT_FORK)
        close((int)message.arg.fork.ufd);
    if (message.event != UFFD_EVENT_PAGEFAULT)
        return -EAGAIN;
    *fault = (struct uffd_fault){
        .address = align_down(message.arg.pagefault.address, PAGER_PAGE_SIZE),
        .write = message.arg.pagefault.flags & UFFD_PAGEFAULT_FLAG_WRITE,
        .mapped = message.arg.pagefault.flags & UFFD_PAGEFAULT_FLAG_WP,
    };
    return 0;
}

int uffd_map(int uffd, uint64_t address, uint64_t length, bool protect)
{
    uint64_t end = address + length;
    for (uint64_t most = length; address < end;) {
        struct uffdio_continue call = {
            .range = {address, min_u64(most, end - address)},
            .mode = UFFDIO_CONTINUE_MODE_DONTWAKE | (protect ? UFFDIO_CONTINUE_MODE_WP : 0),
        };
        int error = ioctl(uffd, UFFDIO_CONTINUE, &call) ? errno : 0;
        if (call.mapped > 0)
            address += (uint64_t)call.mapped;
        else if (error == EEXIST)
            address += PAGER_PAGE_SIZE;
        else if (error == ENOENT && call.range.len > PAGER_PAGE_SIZE)
            most = PAGER_PAGE_SIZE; /* mprotect has split the area, and a call spans only one */
        else
            return -error;
    }
    return 0;
}

static int set_protection(int uffd, uint64_t address, uint64_t length, uint64_t mode)
{
    struct uffdio_writeprotect call = {.range = {address, length}, .mode = mode};
    return ioctl(uffd, UFFDIO_WRITEPROTECT, &call) ? -errno : 0;
}

void uffd_protect(int uffd, uint64_t address, uint64_t length)
{
    int error = set_protection(uffd, address, length, UFFDIO_WRITEPROTECT_MODE_WP);
    if (error != -ENOENT || length == PAGER_PAGE_SIZE)
        return;
    for (uint64_t done = 0; done < length; done += PAGER_PAGE_SIZE)
        (void)set_protection(uffd, address + done, PAGER_PAGE_SIZE, UFFDIO_WRITEPROTECT_MODE_WP);
}

int uffd_unprotect(int uffd, uint64_t address, uint64_t length)
{
    return set_protection(uffd, address, length, UFFDIO_WRITEPROTECT_MODE_DONTWAKE);
}

int uffd_poison(int uffd, uint64_t address)
{
    struct uffdio_poison call = {
        .range = {address, PAGER_PAGE_SIZE},
        .mode = UFFDIO_POISON_MODE_DONTWAKE,
    };
    return ioctl(uffd, UFFDIO_POISON, &call) ? -errno : 0;
}

void uffd_wake(int uffd, uint64_t address, uint64_t length)
{
    struct uffdio_range range = {address, length};
    (void)ioctl(uffd, UFFDIO_WAKE, &range);
}
