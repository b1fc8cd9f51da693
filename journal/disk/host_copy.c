#include "journal/disk/host_copy.h"

#include "journal/disk/host_file.h"
#include "util/log.h"
#include "util/macros.h"

#include <errno.h>
#include <fcntl.h>
#include <libgen.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/xattr.h>
#include <unistd.h>

#define PIECE MIB

static_assert(PIECE >= XATTR_LIST_MAX + XATTR_SIZE_MAX, "the buffer serves for attributes too");

static int write_all(int fd, const char *bytes, size_t length, off_t offset)
{
    for (size_t done = 0; done < length;) {
        ssize_t moved = pwrite(fd, bytes + done, length - done, offset + (off_t)done);

        if (moved <= 0)
            return moved < 0 ? -errno : -EIO;
        done += (size_t)moved;
    }
    return 0;
}

/* Not by copy_file_range, which would share the blocks again. */
static int copy_bytes(int from, int to, char *buffer)
{
    off_t offset = 0;

    while ((offset = lseek(from, offset, SEEK_DATA)) >= 0) {
        ssize_t length = pread(from, buffer, PIECE, offset);
        int rc = length < 0 ? -errno : write_all(to, buffer, (size_t)length, offset);

        /* The error may pass, so the only copy stays; and it must not keep a repair out. */
        if (length < 0 && rc == -EIO) {
            log_line(LOG_WARNING, "the host cannot read all of the volume; run pagerfs scrub");
            return -EOPNOTSUPP;
        }
        if (rc || length == 0)
            return rc;
        offset += length;
    }
    return errno == ENXIO ? 0 : -errno;
}

/* Root may be mounting another user's volume, which that user must still be able to mount. */
static int copy_attributes(int from, int to, const struct stat *status, char *buffer)
{
    ssize_t listed = flistxattr(from, buffer, XATTR_LIST_MAX);
    char *value = buffer + XATTR_LIST_MAX;

    if (fchown(to, status->st_uid, status->st_gid) != 0 &&
        fchown(to, (uid_t)-1, status->st_gid) != 0 && errno != EPERM)
        return -errno;
    for (ssize_t at = 0; at < listed; at += (ssize_t)strlen(buffer + at) + 1) {
        ssize_t length = fgetxattr(from, buffer + at, value, XATTR_SIZE_MAX);

        if (length >= 0)
            fsetxattr(to, buffer + at, value, (size_t)length, 0); /* not all are the caller's */
    }
    return fchmod(to, status->st_mode & ACCESSPERMS) == 0 ? 0 : -errno;
}

static int fill_copy(int from, int to, uint64_t size)
{
    struct stat status;
    char *buffer;
    int rc;

    file_keep_in_place(to);
    if (file_moves(to))
        return -EOPNOTSUPP;
    if (fstat(from, &status) != 0)
        return -errno;
    buffer = malloc(PIECE);
    rc = buffer ? file_allocate(to, 0, max_u64(size, (uint64_t)status.st_size)) : -ENOMEM;
    if (rc == 0)
        rc = copy_bytes(from, to, buffer);
    if (rc == 0)
        rc = copy_attributes(from, to, &status, buffer);
    free(buffer);
    return rc == 0 && fsync(to) != 0 ? -errno : rc;
}

/* A link cannot replace a name, so the copy has another for a moment. */
static int give_name(int copy, const char *path)
{
    char passing[PATH_MAX + sizeof(PASSING_SUFFIX)];
    char source[32];
    int rc;

    snprintf(source, sizeof(source), "/proc/self/fd/%d", copy);
    snprintf(passing, sizeof(passing), "%s" PASSING_SUFFIX, path);
    if (linkat(AT_FDCWD, source, AT_FDCWD, passing, AT_SYMLINK_FOLLOW) != 0 &&
        (errno != EEXIST || unlink(passing) != 0 ||
         linkat(AT_FDCWD, source, AT_FDCWD, passing, AT_SYMLINK_FOLLOW) != 0))
        return -errno;
    rc = rename(passing, path) == 0 ? 0 : -errno;
    if (rc)
        unlink(passing);
    return rc;
}

int host_copy_replace(const char *path, int fd, uint64_t size, bool *replaced)
{
    char directory[PATH_MAX];
    char target[PATH_MAX];
    int copy;
    int rc;

    if (!realpath(path, target))
        return -errno;
    memcpy(directory, target, sizeof(directory));
    copy = open(dirname(directory), O_TMPFILE | O_RDWR | O_CLOEXEC, 0600);
    if (copy < 0)
        return -errno;
    rc = fill_copy(fd, copy, size);
    if (rc == 0)
        rc = give_name(copy, target);
    close(copy);
    *replaced = rc == 0;
    return rc ? rc : file_sync_name(target);
}
