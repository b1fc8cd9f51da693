#include "journal/disk/device.h"

#include "journal/disk/allocation.h"
#include "journal/disk/host_file.h"
#include "journal/format/format.h"
#include "util/macros.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/fs.h>
#include <stdlib.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#define HUGE_PAGE (UINT64_C(2) << 20)

/* Some hosts accept O_DIRECT, and then refuse the I/O. */
static bool try_direct(int fd)
{
    int flags = fcntl(fd, F_GETFL);
    void *block = device_buffer(1);
    bool works = block && fcntl(fd, F_SETFL, flags | O_DIRECT) == 0 &&
                 (pread(fd, block, BLOCK, BLOCK) >= 0 || errno != EINVAL);

    if (!works)
        fcntl(fd, F_SETFL, flags);
    free(block);
    return works;
}

int device_claim(struct device *device, const char *path)
{
    struct stat claimed;
    struct stat opened;

    if (!device->block || device->claim >= 0)
        return 0;
    device->claim = open(path, O_RDONLY | O_EXCL | O_CLOEXEC);
    if (device->claim < 0)
        return -errno;
    if (fstat(device->claim, &claimed) == 0 && fstat(device->fd, &opened) == 0 &&
        claimed.st_rdev == opened.st_rdev)
        return 0;
    device_yield(device);
    return -ENODEV;
}

void device_yield(struct device *device)
{
    if (device->claim >= 0)
        close(device->claim);
    device->claim = -1;
}

/* Linux opens a read-only block device for writing, and then fails each write. */
static bool is_write_protected(const struct device *device)
{
    int protected = 0;

    return device->block && ioctl(device->fd, BLKROGET, &protected) == 0 && protected;
}

static int keep_others_out(struct device *device, const char *path, bool reader)
{
    int rc = !reader && is_write_protected(device) ? -EROFS : file_lock(device->fd, reader);

    if (rc == 0)
        rc = device_claim(device, path);
    return rc == -EBUSY && reader && file_locked_by_another(device->fd) ? 0 : rc;
}

static int open_plainly(struct device *device, const char *path, int flags)
{
    struct stat status;

    *device = (struct device)DEVICE_CLOSED;
    if (!(flags & O_CREAT)) {
        if (stat(path, &status) != 0)
            return -errno;
        if (!S_ISREG(status.st_mode) && !S_ISBLK(status.st_mode))
            return -EMEDIUMTYPE;
        device->block = S_ISBLK(status.st_mode);
    }
    device->fd = open(path, flags | O_CLOEXEC, 0600);
    return device->fd < 0 ? -errno : 0;
}

int device_peek(struct device *device, const char *path)
{
    int rc = open_plainly(device, path, O_RDONLY);

    if (rc == 0)
        device->direct = try_direct(device->fd);
    return rc;
}

int device_open(struct device *device, const char *path, int flags,
                const struct device_filter *filter)
{
    int rc = open_plainly(device, path, flags);

    if (rc)
        return rc;
    rc = keep_others_out(device, path, (flags & O_ACCMODE) == O_RDONLY);
    if (rc) {
        device_close(device);
        return rc;
    }
    if (flags & O_CREAT)
        file_keep_in_place(device->fd);
    /* After a failed flush, the host's cache can hold frames that the disk never got. */
    posix_fadvise(device->fd, 0, 0, POSIX_FADV_DONTNEED);
    device->direct = try_direct(device->fd);
    if (filter)
        device->filter = *filter;
    return 0;
}

/* The claim goes first, so that whoever waited for the lock finds it free. */
void device_close(struct device *device)
{
    device_yield(device);
    if (device->fd >= 0)
        close(device->fd);
    device->fd = -1;
}

int device_size(const struct device *device, uint64_t *size)
{
    struct stat status;

    if (device->block)
        return ioctl(device->fd, BLKGETSIZE64, size) == 0 ? 0 : -errno;
    if (fstat(device->fd, &status) != 0)
        return -errno;
    *size = (uint64_t)status.st_size;
    return 0;
}

int device_allocate(const struct device *device, uint64_t size)
{
    uint64_t old_size = 0;
    int rc = device_size(device, &old_size);

    if (rc || device->block)
        return rc == 0 && old_size < size ? -ENOSPC : rc;
    return allocation_fill(device->fd, size);
}

int device_cut(const struct device *device, uint64_t size)
{
    uint64_t old_size = 0;
    int rc = device_size(device, &old_size);

    if (rc || device->block || old_size <= size)
        return rc;
    return ftruncate(device->fd, (off_t)size) == 0 ? 0 : -errno;
}

/* Moves the request's bytes from `done` on, or as many as one system call will. */
static ssize_t transfer(const struct device_request *request, size_t done)
{
    const struct iovec *vector = request->vector;
    off_t offset = (off_t)(request->offset + done);
    int count = request->count;
    int fd = request->device->fd;

    for (; done >= vector->iov_len; count--)
        done -= vector++->iov_len;
    if (request->operation == DEVICE_WRITE)
        return pwrite(fd, (char *)vector->iov_base + done, vector->iov_len - done, offset);
    if (done == 0 && count > 1)
        return preadv(fd, vector, count, offset);
    return pread(fd, (char *)vector->iov_base + done, vector->iov_len - done, offset);
}

/* The layer above caches what matters. A length of 0 is the whole log. */
static void drop_host_cache(const struct device_request *request)
{
    if (!request->device->direct && request->operation != DEVICE_WRITE)
        posix_fadvise(request->device->fd, (off_t)request->offset, (off_t)request->length,
                      POSIX_FADV_DONTNEED);
}

int device_perform(const struct device_request *request)
{
    if (request->operation == DEVICE_FLUSH && fdatasync(request->device->fd) != 0)
        return -errno;
    for (size_t done = 0; done < request->length;) {
        ssize_t moved = transfer(request, done);

        if (moved > 0)
            done += (size_t)moved;
        else if (moved == 0 || errno != EINTR)
            return moved == 0 ? -EIO : -errno;
    }
    drop_host_cache(request);
    return 0;
}

static int submit(const struct device *device, enum device_operation operation, uint64_t address,
                  const struct iovec *vector, int count)
{
    struct device_request request = {operation, address * BLOCK, 0, vector, count, device};

    for (int i = 0; i < count; i++)
        request.length += vector[i].iov_len;
    if (device->filter.intercept)
        return device->filter.intercept(device->filter.context, &request);
    return device_perform(&request);
}

int device_read(const struct device *device, uint64_t address, void *buffer, size_t blocks)
{
    return submit(device, DEVICE_READ, address, &(struct iovec){buffer, blocks * BLOCK}, 1);
}

int device_read_vector(const struct device *device, uint64_t address, const struct iovec *vector,
                       int count)
{
    return submit(device, DEVICE_READ, address, vector, count);
}

int device_write(const struct device *device, uint64_t address, const void *buffer, size_t blocks)
{
    struct iovec vector = {(void *)buffer, blocks * BLOCK};

    return submit(device, DEVICE_WRITE, address, &vector, 1);
}

int device_flush(const struct device *device)
{
    return submit(device, DEVICE_FLUSH, 0, NULL, 0);
}

int device_discard(const struct device *device, uint64_t address, uint64_t blocks)
{
    uint64_t range[2] = {address * BLOCK, blocks * BLOCK};

    return ioctl(device->fd, BLKDISCARD, range) == 0 ? 0 : -errno;
}

void *device_buffer(size_t blocks)
{
    return aligned_alloc(BLOCK, blocks * BLOCK);
}

void *device_stream_buffer(size_t blocks)
{
    size_t size = align_up(blocks * BLOCK, HUGE_PAGE);
    void *buffer;

    if (blocks * BLOCK < HUGE_PAGE / 2)
        return device_buffer(blocks);
    buffer = aligned_alloc(HUGE_PAGE, size);
    if (buffer)
        madvise(buffer, size, MADV_HUGEPAGE);
    return buffer;
}
