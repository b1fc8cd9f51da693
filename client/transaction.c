/* The calls that act on files through their descriptors. They keep no state. */
#include "client/pagerfs.h"
#include "client/protocol.h"

#include <errno.h>
#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

/* The most to ask of one copy_file_range: whole pages, so that the next call lines up as well. */
#define COPY_STEP (UINT64_C(1) << 30)

static_assert(PAGERFS_FILE_DAX == PAGERFS_FLAG_DAX && PAGERFS_FILE_ATOMIC == PAGERFS_FLAG_ATOMIC &&
                  PAGERFS_FILE_COMPRESS == PAGERFS_FLAG_COMPRESS,
              "flags pass between the caller and the daemon as they are");
static_assert(PAGERFS_MAX_RANGES == PAGERFS_COMMIT_RANGES_MAX &&
                  PAGERFS_MAX_FILES == PAGERFS_COMMIT_FILES_MAX,
              "the library's limits are the protocol's");

static int control(int fd, unsigned long command, void *argument)
{
    return ioctl(fd, command, argument) < 0 ? -errno : 0;
}

static int control_range(int fd, unsigned long command, uint64_t offset, uint64_t length)
{
    struct pagerfs_ioc_range range = {.offset = offset, .length = length};

    return control(fd, command, &range);
}

/*
 * Brings the daemon every page of the file that is dirty in the kernel's cache, and commits
 * nothing. It fails if the kernel has lost a page since this descriptor last reported that.
 */
static int hand_over(int fd, uint64_t *voucher)
{
    int rc = control(fd, PAGERFS_IOC_BEGIN_HANDOVER, voucher);

    if (rc < 0)
        return rc;
    rc = fdatasync(fd) < 0 ? -errno : 0;
    if (rc == -EINPROGRESS)
        return 0;
    control(fd, PAGERFS_IOC_CANCEL_HANDOVER, NULL);
    return rc;
}

int pagerfs_get_flags(int fd, unsigned *flags)
{
    uint32_t value = 0;
    int rc = control(fd, PAGERFS_IOC_GET_FLAGS, &value);

    *flags = value;
    return rc;
}

int pagerfs_change_flags(int fd, unsigned set, unsigned clear)
{
    struct pagerfs_flag_change change = {.set = set, .clear = clear};
    uint64_t voucher;

    if ((set | clear) & PAGERFS_FILE_ATOMIC) {
        int rc = hand_over(fd, &voucher);

        if (rc < 0 && rc != -EISDIR)
            return rc;
    }
    return control(fd, PAGERFS_IOC_CHANGE_FLAGS, &change);
}

int pagerfs_begin(int fd, unsigned flags)
{
    uint32_t value = flags & PAGERFS_NOWAIT ? PAGERFS_BEGIN_NOWAIT : 0;

    return flags & ~PAGERFS_NOWAIT ? -EINVAL : control(fd, PAGERFS_IOC_BEGIN, &value);
}

/* The first of the ranges that has the same descriptor as `ranges[index]`. */
static size_t first_of_file(const struct pagerfs_range *ranges, size_t index)
{
    size_t first = 0;

    while (ranges[first].fd != ranges[index].fd)
        first++;
    return first;
}

static bool within_limits(const struct pagerfs_range *ranges, size_t count)
{
    size_t files = 0;

    if (count > PAGERFS_MAX_RANGES)
        return false;
    for (size_t i = 0; i < count; i++)
        files += first_of_file(ranges, i) == i;
    return files <= PAGERFS_MAX_FILES;
}

int pagerfs_commit(const struct pagerfs_range *ranges, size_t count)
{
    struct pagerfs_ioc_commit commit = {.count = count};

    if (!within_limits(ranges, count))
        return -E2BIG;
    for (size_t i = 0; i < count; i++) {
        size_t first = first_of_file(ranges, i);
        int rc = first == i ? hand_over(ranges[i].fd, &commit.spans[i].voucher) : 0;

        if (rc < 0)
            return rc;
        commit.spans[i].voucher = commit.spans[first].voucher;
        commit.spans[i].range.offset = ranges[i].offset;
        commit.spans[i].range.length = ranges[i].length;
    }
    return count > 0 ? control(ranges[0].fd, PAGERFS_IOC_COMMIT, &commit) : 0;
}

int pagerfs_discard(int fd, uint64_t offset, uint64_t length)
{
    struct stat attr;
    uint64_t voucher;

    /*
     * No error of this transaction may be left in the kernel to fail the next: the daemon remembers
     * a lost write by itself. Outside a transaction the error is still the caller's to hear.
     */
    int lost = hand_over(fd, &voucher);
    int rc = control_range(fd, PAGERFS_IOC_DISCARD, offset, length);

    if (rc == -EINVAL && lost < 0)
        return lost;

    /* A page fault trusts the size that the kernel has cached, and only this refreshes it. */
    return rc == 0 && fstat(fd, &attr) < 0 ? -errno : rc;
}

int pagerfs_forget_writes(int fd, uint64_t offset, uint64_t length)
{
    uint64_t voucher;
    int rc = hand_over(fd, &voucher); /* or a later writeback would dirty the pages again */

    return rc < 0 ? rc : control_range(fd, PAGERFS_IOC_FORGET_WRITES, offset, length);
}

static void drop_kernel_copy(int fd, uint64_t offset, uint64_t length)
{
    if (length > 0 && offset <= INT64_MAX)
        posix_fadvise(fd, (off_t)offset, length > INT64_MAX - offset ? 0 : (off_t)length,
                      POSIX_FADV_DONTNEED);
}

int pagerfs_hint(int fd, enum pagerfs_hint hint, uint64_t offset, uint64_t length)
{
    int rc;

    switch (hint) {
    case PAGERFS_HINT_WILL_NEED:
        return control_range(fd, PAGERFS_IOC_WILL_NEED, offset, length);
    case PAGERFS_HINT_ALWAYS_NEED:
        return control_range(fd, PAGERFS_IOC_ALWAYS_NEED, offset, length);
    case PAGERFS_HINT_DONT_NEED:
        rc = control_range(fd, PAGERFS_IOC_DONT_NEED, offset, length);
        if (rc == 0)
            drop_kernel_copy(fd, offset, length);
        return rc;
    }
    return -EINVAL;
}

int64_t pagerfs_copy(int from, uint64_t from_offset, int to, uint64_t to_offset, uint64_t length)
{
    off_t source = (off_t)from_offset;
    off_t target = (off_t)to_offset;
    uint64_t copied = 0;
    unsigned flags;
    int rc = pagerfs_get_flags(to, &flags);

    if (rc < 0)
        return rc;
    if (from_offset > INT64_MAX || to_offset > INT64_MAX)
        return -EINVAL;
    while (copied < length) {
        size_t step = length - copied < COPY_STEP ? length - copied : COPY_STEP;
        ssize_t done = copy_file_range(from, &source, to, &target, step, 0);

        if (done < 0 && errno != EINTR)
            return -errno;
        if (done == 0)
            break;
        if (done > 0)
            copied += (uint64_t)done;
    }
    return (int64_t)copied;
}
