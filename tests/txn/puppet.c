/*
 * A program whose every step the tests of mounts dictate: puppet write|cache|direct|shim
 *
 * It reads a command and its numbers from each line, and answers with a number: a negative errno
 * for a failure. Its argument is the way it reaches the bytes of files; "shim" is "cache" for a
 * puppet that runs under `pagerfs run`.
 */
#include "client/pagerfs.h"
#include "util/macros.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#define MAP_SIZE (256 * MIB) /* every file is mapped this far, whatever its size */
#define FDS_MAX 128
#define NUMBERS_MAX 1024
#define MIXED 256 /* what get answers if the bytes differ */

static bool is_mapped;
static bool is_direct;
static unsigned char *maps[FDS_MAX];
static unsigned char buffer[MIB];
static struct pagerfs_queue *queue;

struct command {
    int fd; /* the first number */
    uint64_t numbers[NUMBERS_MAX];
    size_t count;
    const char *path; /* whatever follows the numbers */
};

static int64_t result_of(int64_t returned)
{
    return returned < 0 ? -errno : returned;
}

static int map_file(int fd, bool writable)
{
    unsigned flags = PAGERFS_MAP_DIRECT | (writable ? PAGERFS_MAP_WRITE : 0);

    if (is_direct)
        return pagerfs_map(fd, 0, MAP_SIZE, flags, (void **)&maps[fd]);
    maps[fd] = mmap(NULL, MAP_SIZE, PROT_READ | (writable ? PROT_WRITE : 0), MAP_SHARED, fd, 0);
    return maps[fd] == MAP_FAILED ? -errno : 0;
}

/* open WRITABLE PATH */
static int64_t do_open(const struct command *c)
{
    int rc = is_direct ? pagerfs_register(c->path, 0) : 0;

    if (rc < 0)
        return rc;
    int fd = open(c->path, c->numbers[0] ? O_RDWR : O_RDONLY);
    if (fd < 0)
        return -errno;
    if (fd >= FDS_MAX)
        rc = -EMFILE;
    else if (is_mapped)
        rc = map_file(fd, c->numbers[0]);
    if (rc < 0)
        close(fd);
    return rc < 0 ? rc : fd;
}

static int64_t do_close(const struct command *c)
{
    return result_of(close(c->fd));
}

static int64_t do_unmap(const struct command *c)
{
    if (is_direct)
        return pagerfs_unmap(maps[c->fd], MAP_SIZE);
    return is_mapped ? result_of(munmap(maps[c->fd], MAP_SIZE)) : 0;
}

/* put FD OFFSET LENGTH BYTE */
static int64_t do_put(const struct command *c)
{
    uint64_t end = c->numbers[1] + c->numbers[2];

    if (is_mapped) {
        memset(maps[c->fd] + c->numbers[1], (int)c->numbers[3], c->numbers[2]);
        return 0;
    }
    memset(buffer, (int)c->numbers[3], min_u64(c->numbers[2], sizeof(buffer)));
    for (uint64_t at = c->numbers[1]; at < end;) {
        ssize_t done = pwrite(c->fd, buffer, min_u64(end - at, sizeof(buffer)), (off_t)at);

        if (done < 0)
            return -errno;
        at += (uint64_t)done;
    }
    return 0;
}

/* get FD OFFSET LENGTH: the byte that fills the range */
static int64_t do_get(const struct command *c)
{
    uint64_t end = c->numbers[1] + c->numbers[2];
    int byte = -1;

    for (uint64_t at = c->numbers[1]; at < end; at += sizeof(buffer)) {
        size_t length = min_u64(end - at, sizeof(buffer));

        errno = ENODATA;
        if (is_mapped)
            memcpy(buffer, maps[c->fd] + at, length);
        else if (pread(c->fd, buffer, length, (off_t)at) != (ssize_t)length)
            return -errno;
        if ((byte >= 0 && byte != buffer[0]) || memcmp(buffer, buffer + 1, length - 1) != 0)
            return MIXED;
        byte = buffer[0];
    }
    return byte;
}

static int64_t do_truncate(const struct command *c)
{
    return result_of(ftruncate(c->fd, (off_t)c->numbers[1]));
}

static int64_t do_punch(const struct command *c)
{
    return result_of(fallocate(c->fd, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE,
                               (off_t)c->numbers[1], (off_t)c->numbers[2]));
}

static int64_t do_fsync(const struct command *c)
{
    return result_of(fsync(c->fd));
}

/* sync FD [OFFSET LENGTH], with the call that suits the way */
static int64_t do_sync(const struct command *c)
{
    size_t length = c->count > 1 ? c->numbers[2] : MAP_SIZE;

    if (!is_mapped)
        return do_fsync(c);
    if (is_direct)
        return pagerfs_sync(maps[c->fd] + c->numbers[1], length);

    size_t lead = (size_t)c->numbers[1] % (size_t)getpagesize();
    return result_of(msync(maps[c->fd] + c->numbers[1] - lead, length + lead, MS_SYNC));
}

/* Reads triples of FD OFFSET LENGTH, from number `first` on. */
static size_t read_ranges(const struct command *c, size_t first, struct pagerfs_range *ranges)
{
    size_t count = 0;

    for (const uint64_t *n = c->numbers + first; n + 3 <= c->numbers + c->count; n += 3)
        ranges[count++] = (struct pagerfs_range){(int)n[0], n[1], n[2]};
    return count;
}

static int64_t do_commit(const struct command *c)
{
    struct pagerfs_range ranges[NUMBERS_MAX / 3];

    return pagerfs_commit(ranges, read_ranges(c, 0, ranges));
}

static int64_t do_discard(const struct command *c)
{
    return pagerfs_discard(c->fd, c->numbers[1], c->numbers[2]);
}

static int64_t do_forget(const struct command *c)
{
    return pagerfs_forget_writes(c->fd, c->numbers[1], c->numbers[2]);
}

/* copy FD OFFSET TO_FD TO_OFFSET LENGTH */
static int64_t do_copy(const struct command *c)
{
    return pagerfs_copy(c->fd, c->numbers[1], (int)c->numbers[2], c->numbers[3], c->numbers[4]);
}

/* submit OPERATION BARRIERS RANGE... */
static int64_t do_submit(const struct command *c)
{
    struct pagerfs_range ranges[NUMBERS_MAX / 3];
    struct pagerfs_request request = {(enum pagerfs_operation)c->numbers[0],
                                      (unsigned)c->numbers[1], ranges, read_ranges(c, 2, ranges),
                                      NULL};
    int rc = queue ? 0 : pagerfs_queue_create(&queue);

    return rc < 0 ? rc : pagerfs_queue_submit(queue, &request);
}

static int64_t do_collect(const struct command *c)
{
    struct pagerfs_completion completion;
    int rc = pagerfs_queue_collect(queue, -1, &completion);

    (void)c;
    return rc < 0 ? rc : completion.result;
}

static const struct {
    const char *name;
    int64_t (*run)(const struct command *c);
} commands[] = {
    {"open", do_open}, {"close", do_close},       {"unmap", do_unmap},     {"put", do_put},
    {"get", do_get},   {"truncate", do_truncate}, {"punch", do_punch},     {"fsync", do_fsync},
    {"sync", do_sync}, {"commit", do_commit},     {"discard", do_discard}, {"forget", do_forget},
    {"copy", do_copy}, {"submit", do_submit},     {"collect", do_collect},
};

static int64_t obey(char *rest)
{
    struct command command = {0};
    const char *name = strsep(&rest, " ");

    while (rest && *rest >= '0' && *rest <= '9' && command.count < NUMBERS_MAX)
        command.numbers[command.count++] = strtoull(strsep(&rest, " "), NULL, 10);
    command.fd = (int)(command.numbers[0] % FDS_MAX);
    command.path = rest ? rest : "";
    for (size_t i = 0; i < ARRAY_COUNT(commands); i++) {
        if (strcmp(name, commands[i].name) == 0)
            return commands[i].run(&command);
    }
    return -ENOSYS;
}

int main(int argc, char **argv)
{
    char *line = NULL;
    size_t size = 0;

    if (argc != 2)
        return EXIT_FAILURE;
    is_mapped = strcmp(argv[1], "write") != 0;
    is_direct = strcmp(argv[1], "direct") == 0;
    while (getline(&line, &size, stdin) > 0) {
        line[strcspn(line, "\n")] = '\0';
        printf("%" PRId64 "\n", obey(line));
        fflush(stdout);
    }
    pagerfs_queue_destroy(queue);
    free(line);
    return EXIT_SUCCESS;
}
