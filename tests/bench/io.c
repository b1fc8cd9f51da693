/* Workloads that use read and write. */
#include "tests/bench/load.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#define THREADS_MAX 64
#define CALLS_PER_CLOCK_READ 64

static uint64_t random_page(const struct load *load)
{
    return random_below(load->size / PAGE) * PAGE;
}

static void write_stream(const struct load *load, int flags)
{
    char *buffer = noise(MIB);
    int fd = open_file(load->path, O_WRONLY | flags);
    uint64_t start = clock_now();

    for (uint64_t offset = 0; offset < load->size; offset += MIB)
        write_pages(fd, buffer, MIB, offset);
    sync_file(fd);
    report_rate("rate", load->size / MIB, start);
    close_file(fd);
    free(buffer);
}

void write_file(const struct load *load)
{
    write_stream(load, O_CREAT | O_EXCL);
}

void overwrite_file(const struct load *load)
{
    write_stream(load, 0);
}

void read_file(const struct load *load)
{
    char *buffer = noise(MIB);
    uint64_t start = clock_now();
    int fd = open_file(load->path, O_RDONLY);

    for (uint64_t offset = 0; offset < load->size; offset += MIB)
        read_pages(fd, buffer, MIB, offset);
    report_rate("rate", load->size / MIB, start);
    close_file(fd);
    free(buffer);
}

void read_random(const struct load *load)
{
    char *buffer = noise(PAGE);
    uint64_t start = clock_now();
    int fd = open_file(load->path, O_RDONLY);

    for (uint64_t i = 0; i < load->count; i++)
        read_pages(fd, buffer, PAGE, random_page(load));
    report_rate("rate", load->count, start);
    close_file(fd);
    free(buffer);
}

void write_random(const struct load *load)
{
    char *buffer = noise(PAGE);
    int fd = open_file(load->path, O_WRONLY);
    uint64_t start = clock_now();

    for (uint64_t i = 0; i < load->count; i++)
        write_pages(fd, buffer, PAGE, random_page(load));
    sync_file(fd);
    report_rate("rate", load->count, start);
    close_file(fd);
    free(buffer);
}

struct appender {
    pthread_t thread;
    int fd;
    uint64_t deadline;
    uint64_t syncs;
};

static void *append_until_deadline(void *argument)
{
    struct appender *appender = argument;
    char *buffer = noise(PAGE);

    do {
        write_pages(appender->fd, buffer, PAGE, appender->syncs++ * PAGE);
        sync_file(appender->fd);
    } while (clock_now() < appender->deadline);
    free(buffer);
    return NULL;
}

void append_and_sync(const struct load *load)
{
    struct appender appender = {.fd = open_file(load->path, O_WRONLY | O_CREAT | O_EXCL)};
    uint64_t start = clock_now();

    appender.deadline = start + load->duration;
    append_until_deadline(&appender);
    report_rate("rate", appender.syncs, start);
    close_file(appender.fd);
}

void sync_in_threads(const struct load *load)
{
    struct appender appenders[THREADS_MAX] = {0};
    uint64_t threads = min_u64(load->count, THREADS_MAX);
    uint64_t syncs = 0;

    for (unsigned i = 0; i < threads; i++) {
        char path[PATH_MAX];

        snprintf(path, sizeof(path), "%s.%u", load->path, i);
        appenders[i].fd = open_file(path, O_WRONLY | O_CREAT | O_EXCL);
    }
    uint64_t start = clock_now();
    for (unsigned i = 0; i < threads; i++) {
        appenders[i].deadline = start + load->duration;
        errno = pthread_create(&appenders[i].thread, NULL, append_until_deadline, &appenders[i]);
        require(errno == 0, "start a thread");
    }
    for (unsigned i = 0; i < threads; i++) {
        pthread_join(appenders[i].thread, NULL);
        syncs += appenders[i].syncs;
    }
    report_rate("rate", syncs, start);
    for (unsigned i = 0; i < threads; i++)
        close_file(appenders[i].fd);
}

/*
 * What a commit to a log costs with no filesystem above it: a write of `count` pages, and a flush.
 */
void commit_bare(const struct load *load)
{
    static const char *const passes[] = {"new", "reused"};
    uint64_t length = load->count * PAGE;
    char *buffer = noise(length);
    int fd = open_file(load->path, O_WRONLY | O_CREAT | O_EXCL | O_DIRECT);

    errno = posix_fallocate(fd, 0, (off_t)load->size);
    require(errno == 0, "fallocate");
    sync_file(fd);
    for (size_t pass = 0; pass < ARRAY_COUNT(passes); pass++) {
        uint64_t start = clock_now();
        uint64_t commits = 0;

        for (uint64_t offset = 0; offset + length <= load->size; offset += length, commits++) {
            write_pages(fd, buffer, length, offset);
            require(fdatasync(fd) == 0, "fdatasync");
        }
        report_rate(passes[pass], commits, start);
    }
    close_file(fd);
    free(buffer);
}

typedef void page_mover(int fd, char *buffer, uint64_t length, uint64_t offset);

/* Moves the whole file once, untimed, and then random pages of it. */
static void move_warm(const struct load *load, int flags, page_mover *move)
{
    char *buffer = noise(MIB);
    int fd = open_file(load->path, flags);
    uint64_t calls = 0;

    for (uint64_t offset = 0; offset < load->size; offset += MIB)
        move(fd, buffer, MIB, offset);
    uint64_t start = clock_now();
    do
        move(fd, buffer, PAGE, random_page(load));
    while (++calls % CALLS_PER_CLOCK_READ != 0 || clock_now() - start < load->duration);
    report_rate("rate", calls, start);
    close_file(fd);
    free(buffer);
}

void read_warm(const struct load *load)
{
    move_warm(load, O_RDONLY, read_pages);
}

void write_warm(const struct load *load)
{
    move_warm(load, O_WRONLY, write_pages);
}
