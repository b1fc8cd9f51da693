/*
 * stamper write|cache|direct FILE [FILE]
 *
 * Stamps the next number on every page of the files, commits them as one, and prints the number,
 * until it is killed. A page holds the number and its own index, over and over.
 */
#include "client/pagerfs.h"
#include "util/bytes.h"

#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#define PAGE 4096
#define FILES_MAX 2
#define NO_DIRECT_MAPPINGS 77

struct file {
    int fd;
    size_t size;
    void *mapping; /* or NULL, to use write */
    bool direct;
};

static void require(int rc, const char *what)
{
    if (rc < 0)
        errx(EXIT_FAILURE, "%s: %s", what, strerror(-rc));
}

static struct file open_file(const char *way, const char *path)
{
    struct file file = {.fd = open(path, O_RDWR | O_CLOEXEC)};
    struct stat attr;

    if (file.fd < 0 || fstat(file.fd, &attr) < 0)
        err(EXIT_FAILURE, "%s", path);
    file.size = (size_t)attr.st_size;
    file.direct = strcmp(way, "direct") == 0;
    if (file.direct)
        require(pagerfs_map(file.fd, 0, file.size, PAGERFS_MAP_WRITE | PAGERFS_MAP_DIRECT,
                            &file.mapping),
                "pagerfs_map");
    else if (strcmp(way, "cache") == 0)
        file.mapping = mmap(NULL, file.size, PROT_READ | PROT_WRITE, MAP_SHARED, file.fd, 0);
    if (file.mapping == MAP_FAILED)
        err(EXIT_FAILURE, "mmap");
    return file;
}

static void stamp_file(const struct file *file, uint32_t stamp)
{
    uint8_t page[PAGE];

    for (size_t offset = 0; offset < file->size; offset += PAGE) {
        for (size_t at = 0; at < PAGE; at += sizeof(uint64_t))
            put_le64(page + at, (uint64_t)(offset / PAGE) << 32 | stamp);
        if (file->mapping)
            memcpy((uint8_t *)file->mapping + offset, page, PAGE);
        else if (pwrite(file->fd, page, PAGE, (off_t)offset) != PAGE)
            err(EXIT_FAILURE, "write");
    }
}

static void commit(const struct file *files, size_t count)
{
    struct pagerfs_range ranges[FILES_MAX];

    for (size_t i = 0; i < count; i++)
        ranges[i] = (struct pagerfs_range){files[i].fd, 0, PAGERFS_TO_END};
    if (count > 1)
        require(pagerfs_commit(ranges, count), "pagerfs_commit");
    else if (files->direct)
        require(pagerfs_sync(files->mapping, files->size), "pagerfs_sync");
    else if ((files->mapping ? msync(files->mapping, files->size, MS_SYNC) : fsync(files->fd)) < 0)
        err(EXIT_FAILURE, "sync");
}

int main(int argc, char **argv)
{
    struct file files[FILES_MAX];
    size_t count = (size_t)argc - 2;
    uint8_t first[sizeof(uint32_t)];

    if (argc < 3 || count > FILES_MAX)
        errx(EXIT_FAILURE, "usage: stamper write|cache|direct FILE [FILE]");
    int rc = strcmp(argv[1], "direct") == 0 ? pagerfs_register(argv[2], 0) : 0;
    if (rc == -EPERM || rc == -EOPNOTSUPP)
        errx(NO_DIRECT_MAPPINGS, "no direct mappings: %s", strerror(-rc));
    require(rc, "pagerfs_register");
    for (size_t i = 0; i < count; i++)
        files[i] = open_file(argv[1], argv[2 + i]);
    if (pread(files[0].fd, first, sizeof(first), 0) != sizeof(first))
        err(EXIT_FAILURE, "read");
    for (uint32_t stamp = get_le32(first) + 1;; stamp++) {
        for (size_t i = 0; i < count; i++)
            stamp_file(&files[i], stamp);
        commit(files, count);
        dprintf(STDOUT_FILENO, "%u\n", stamp);
    }
}
