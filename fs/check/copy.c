#include "fs/check/copy.h"

#include "fs/check/rows.h"
#include "fs/format/flag_table.h"
#include "util/macros.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <linux/fs.h>
#include <stdio.h>
#include <sys/ioctl.h>
#include <sys/xattr.h>
#include <unistd.h>

#define ACCESS_ACL "system.posix_acl_access"
#define LOOSE_NAME_SIZE 64

struct copy {
    struct copier *copier;
    uint64_t ino;
    int fd;
    uint64_t size;
    uint64_t covered; /* pages */
    uint64_t written; /* the end of the last byte */
    bool damaged;
    char self[32]; /* a path that leads to `fd`, and no further if that is a symbolic link */
    bool acl_turn;
};

int copy_refused(struct copier *copier, uint64_t ino, const char *step, int rc)
{
    if (rc == -ENOSPC || rc == -EDQUOT || rc == -EROFS || rc == -EIO || rc == -ENOMEM)
        return rc;
    problem(&copier->checker, CHECK_UNSAFE, ino, "cannot %s: %s", step, strerror(-rc));
    return 0;
}

/* ---- Attributes ---- */

static int copy_xattr(void *context, const struct journal_row *row)
{
    struct copy *copy = context;
    char name[FS_NAME_MAX + 1];

    if (xattr_name_decode(row, name) || (strcmp(name, ACCESS_ACL) == 0) != copy->acl_turn)
        return 0;
    /* ENOSPC here is the host's limit for one inode, and no reason to stop. */
    if (setxattr(copy->self, name, row->value, row->length, 0))
        problem(&copy->copier->checker, CHECK_UNSAFE, copy->ino, "cannot set its xattr %s: %s",
                name, strerror(errno));
    return 0;
}

/* The ACL comes last, since it may take away the right to set the others. */
static int copy_xattrs(struct copy *copy)
{
    const struct scene *scene = &copy->copier->checker.scene;
    int rc = scan_rows(scene, copy->ino, ROW_XATTR, copy_xattr, copy);

    copy->acl_turn = true;
    return rc ? rc : scan_rows(scene, copy->ino, ROW_XATTR, copy_xattr, copy);
}

int copy_attributes(struct copier *copier, const struct node *node, int fd)
{
    struct copy copy = {.copier = copier, .ino = node->ino};
    struct inode_row row;

    if (read_inode(&copier->checker.scene, node->ino, &row))
        row = blank_inode(node->type);
    snprintf(copy.self, sizeof(copy.self), "/proc/self/fd/%d", fd);

    /* An ordinary user keeps the copy, and it must not then run with that user's rights. */
    if (fchownat(fd, "", row.uid, row.gid, AT_EMPTY_PATH))
        row.mode &= ~(uint32_t)(S_ISUID | S_ISGID);

    int rc = copy_xattrs(&copy);
    if (!rc && !S_ISLNK(node->type) && chmod(copy.self, row.mode & ALLPERMS))
        rc = copy_refused(copier, node->ino, "set its mode", -errno);
    if (!rc && utimensat(AT_FDCWD, copy.self, (struct timespec[]){row.atime, row.mtime}, 0))
        rc = copy_refused(copier, node->ino, "set its times", -errno);
    return rc;
}

static int add_host_flag(int at, const char *name, uint32_t bit)
{
    int fd = openat(at, name, O_RDONLY | O_NOFOLLOW | O_CLOEXEC);
    uint32_t word = 0;

    if (fd < 0)
        return -errno;

    int rc = ioctl(fd, FS_IOC_GETFLAGS, &word) ? -errno : 0;
    word |= bit;
    if (!rc && ioctl(fd, FS_IOC_SETFLAGS, &word))
        rc = -errno;
    close(fd);
    return rc;
}

/* One at a time, since a host may know only some; backwards, so that immutable is the last. */
void copy_flags(struct copier *copier, const struct node *node, int at, const char *name)
{
    struct inode_row row;

    if ((!S_ISREG(node->type) && !S_ISDIR(node->type)) ||
        read_inode(&copier->checker.scene, node->ino, &row))
        return;
    for (size_t i = FLAG_COUNT; i-- > 0;) {
        const struct flag_info *info = &flag_table[i];
        int rc =
            row.flags & info->flag & FLAGS_OF_FEATURE ? add_host_flag(at, name, info->chattr) : 0;

        if (rc)
            problem(&copier->checker, CHECK_NOTE, node->ino, "the copy lacks its flag %s: %s",
                    info->name, strerror(-rc));
    }
}

/* ---- Contents ---- */

static int write_range(struct copy *copy, const char *bytes, uint64_t offset, uint64_t end)
{
    while (offset < end) {
        ssize_t done = pwrite(copy->fd, bytes, end - offset, (off_t)offset);

        if (done < 0)
            return -errno;
        bytes += done;
        offset += (uint64_t)done;
        copy->written = offset;
        copy->copier->summary->bytes += (uint64_t)done;
    }
    return 0;
}

/* The pass has reported the pages that are missing, but it read none. */
static int copy_data(struct copy *copy, const struct extent *extent)
{
    struct checker *checker = &copy->copier->checker;
    const struct tally *tally = ARRAY_FIND(&checker->tallies, extent->chunk);
    uint32_t present = tally ? tally->live & extent_page_mask(extent) : 0;
    unsigned limit = extent->chunk_page + (unsigned)(extent->end - extent->start);
    uint64_t stop = min_u64(extent_data_end(extent), copy->size);
    uint32_t bad;
    int rc = read_pages(checker->journal, extent->chunk, present, copy->copier->buffer, &bad);

    for (unsigned first = extent->chunk_page, end; first < limit && !rc; first = end) {
        uint64_t offset = (extent->start + first - extent->chunk_page) * FS_PAGE_SIZE;

        end = run_end(present, first, run_end(bad, first, limit));
        if (offset >= stop || !(present >> first & 1))
            continue;

        uint64_t length = min_u64((end - first) * FS_PAGE_SIZE, stop - offset);
        if (bad >> first & 1) {
            range_problem(checker, copy->ino, offset, length, "the data fails its checksum");
            copy->damaged = true;
        } else {
            rc = write_range(copy, (char *)copy->copier->buffer + first * FS_PAGE_SIZE, offset,
                             offset + length);
        }
    }
    return rc;
}

static int copy_extent(void *context, const struct journal_row *row)
{
    struct copy *copy = context;
    struct checker *checker = &copy->copier->checker;
    struct extent extent;

    if (extent_decode(row, &extent))
        return 0;

    bool overlaps = extent.start < copy->covered;
    int rc = extent.kind == EXTENT_DATA && !overlaps ? copy_data(copy, &extent) : 0;

    copy->covered = extent.end;
    return rc ? rc
              : tick(checker, copy->copier->summary->bytes, checker->summary->pages * FS_PAGE_SIZE);
}

static int copy_contents(struct copier *copier, struct node *node, int fd)
{
    struct copy copy = {.copier = copier, .ino = node->ino, .fd = fd};
    struct inode_row row;
    bool has_row = read_inode(&copier->checker.scene, node->ino, &row) == 0;

    copy.size = has_row ? row.size : FS_SIZE_MAX;

    int rc = scan_rows(&copier->checker.scene, node->ino, ROW_EXTENT, copy_extent, &copy);
    if (!rc && has_row && copy.written < row.size && ftruncate(fd, (off_t)row.size))
        rc = -errno;
    if (rc || copy.damaged)
        node->flags |= NODE_DAMAGED;
    return rc && rc != -ECANCELED ? copy_refused(copier, node->ino, "write all of it", rc) : rc;
}

static int write_pages(struct copy *copy, uint64_t first_page, uint32_t pages)
{
    int rc = 0;

    for (unsigned page = 0; page < JOURNAL_CHUNK_PAGES && !rc; page++) {
        uint64_t offset = (first_page + page) * FS_PAGE_SIZE;

        if (pages >> page & 1)
            rc = write_range(copy, (char *)copy->copier->buffer + page * FS_PAGE_SIZE, offset,
                             offset + FS_PAGE_SIZE);
    }
    return rc;
}

/* A received file may have the number of one that was written here, and is another file. */
static void name_loose_pages(uint64_t owner, char name[LOOSE_NAME_SIZE])
{
    if (owner < INO_LIMIT)
        snprintf(name, LOOSE_NAME_SIZE, "#%" PRIu64 ".pages", owner);
    else
        snprintf(name, LOOSE_NAME_SIZE, "#%" PRIu64 ".received-%" PRIu64 ".pages", ino_own(owner),
                 owner >> INO_BITS);
}

int copy_loose_pages(struct copier *copier, const struct journal_chunk_info *chunk, uint32_t pages,
                     int at)
{
    struct copy copy = {.copier = copier};
    uint64_t owner = chunk_owner(&copier->checker, chunk);
    char name[LOOSE_NAME_SIZE];
    uint32_t bad;
    int rc = read_pages(copier->checker.journal, chunk->id, pages, copier->buffer, &bad);

    if (rc || pages == bad)
        return rc;
    name_loose_pages(chunk->owner, name);
    if (faccessat(at, name, F_OK, AT_SYMLINK_NOFOLLOW))
        problem(&copier->checker, CHECK_NOTE, owner, "pages that were its own are in lost+found/%s",
                name);
    copy.fd = openat(at, name, O_WRONLY | O_CREAT | O_NOFOLLOW | O_CLOEXEC, 0600);
    rc = copy.fd < 0 ? -errno : write_pages(&copy, chunk->first_page, pages & ~bad);
    if (copy.fd >= 0)
        close(copy.fd);
    return rc ? copy_refused(copier, owner, "write its pages", rc) : tick(&copier->checker, 0, 0);
}

/* ---- Inodes ---- */

static int make_symlink(const struct scene *scene, uint64_t ino, int at, const char *name)
{
    char value[FS_SYMLINK_MAX + 1];
    char target[FS_SYMLINK_MAX + 1];
    struct journal_row row = {.value = value, .capacity = sizeof(value)};

    key_file(&row.key, ino, ROW_SYMLINK);

    int rc = scene_get(scene, NULL, &row);
    if (!rc)
        rc = symlink_decode(&row, target);
    if (rc)
        return rc;
    return symlinkat(target, at, name) ? -errno : 0;
}

static int make_special(const struct scene *scene, uint64_t ino, int at, const char *name)
{
    struct inode_row row;
    int rc = read_inode(scene, ino, &row);

    if (rc)
        return rc;
    return mknodat(at, name, (row.mode & S_IFMT) | 0600, row.rdev) ? -errno : 0;
}

/* Returns a descriptor for the new inode, or an error. */
static int make_inode(const struct scene *scene, const struct node *node, int at, const char *name)
{
    int flags = O_CREAT | O_EXCL | O_WRONLY;

    if (!S_ISREG(node->type)) {
        int rc = (S_ISLNK(node->type) ? make_symlink : make_special)(scene, node->ino, at, name);

        if (rc)
            return rc;
        flags = O_PATH;
    }

    int fd = openat(at, name, flags | O_NOFOLLOW | O_CLOEXEC, 0600);
    return fd < 0 ? -errno : fd;
}

int copy_inode(struct copier *copier, struct node *node, int at, const char *name)
{
    int fd = make_inode(&copier->checker.scene, node, at, name);

    if (fd < 0)
        return copy_refused(copier, node->ino, "make it", fd);
    node->flags |= NODE_EXTRACTED;
    copier->summary->inodes++;

    int rc = S_ISREG(node->type) ? copy_contents(copier, node, fd) : 0;
    if (!rc)
        rc = copy_attributes(copier, node, fd);
    return close(fd) && !rc ? -errno : rc;
}
