#include "tests/bench/load.h"

#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

void report(const char *name, double value)
{
    printf("%s %.6f\n", name, value);
}

void report_rate(const char *name, uint64_t amount, uint64_t start)
{
    report(name, (double)amount * SECOND / (double)(clock_now() - start));
}

#define FIRST_STATE UINT64_C(0x9e3779b97f4a7c15)

static thread_local uint64_t state = FIRST_STATE;

/* A product of odd numbers is never 0, where the sequence would stay. */
void random_seed(uint64_t seed)
{
    state = FIRST_STATE * (2 * seed + 1);
}

uint64_t random_below(uint64_t limit)
{
    state ^= state << 13;
    state ^= state >> 7;
    state ^= state << 17;
    return state % limit;
}

char *noise(uint64_t size)
{
    uint64_t *words = aligned_alloc(PAGE, size);

    if (!words)
        err(EXIT_FAILURE, "allocate");
    for (uint64_t i = 0; i < size / sizeof(*words); i++)
        words[i] = random_below(UINT64_MAX);
    return (char *)words;
}

/* Counted from one, so that a page of zeros never passes for the first. */
static uint64_t stamp_at(uint64_t offset)
{
    return offset / PAGE + 1;
}

void stamp_pages(char *buffer, uint64_t length, uint64_t offset)
{
    for (uint64_t done = 0; done < length; done += PAGE) {
        uint64_t stamp = stamp_at(offset + done);

        memcpy(buffer + done, &stamp, sizeof(stamp));
    }
}

void check_pages(const char *buffer, uint64_t length, uint64_t offset)
{
    for (uint64_t done = 0; done < length; done += PAGE) {
        uint64_t stamp;

        memcpy(&stamp, buffer + done, sizeof(stamp));
        if (stamp != stamp_at(offset + done))
            errx(EXIT_FAILURE, "wrong bytes at offset %" PRIu64, offset + done);
    }
}

int open_file(const char *path, int flags)
{
    int fd = open(path, flags, 0644);

    require(fd >= 0, path);
    return fd;
}

void close_file(int fd)
{
    require(close(fd) == 0, "close");
}

void sync_file(int fd)
{
    require(fsync(fd) == 0, "fsync");
}

void write_pages(int fd, char *buffer, uint64_t length, uint64_t offset)
{
    stamp_pages(buffer, length, offset);
    errno = ENOSPC; /* what a short count means */
    require(pwrite(fd, buffer, length, (off_t)offset) == (ssize_t)length, "write");
}

void read_pages(int fd, char *buffer, uint64_t length, uint64_t offset)
{
    errno = ENODATA;
    require(pread(fd, buffer, length, (off_t)offset) == (ssize_t)length, "read");
    check_pages(buffer, length, offset);
}
