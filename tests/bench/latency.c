/* The slowest calls of a steady writer, of one that keeps the cleaner busy, and of a reader. */
#include "tests/bench/load.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <poll.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#define WRITE_SIZE (16 * KIB)
#define WRITES_PER_SYNC 16
#define READ_PAUSE_US 200
#define STEADY_PAGES 16
#define STEADY_PAUSE_US 200
#define SAMPLES_MAX (UINT64_C(4) << 20)

struct samples {
    uint64_t *times;
    uint64_t count;
};

struct reader {
    int fd;
    atomic_bool stop;
    struct samples reads;
};

static struct samples new_samples(void)
{
    struct samples samples = {.times = malloc(SAMPLES_MAX * sizeof(uint64_t))};

    require(samples.times != NULL, "allocate");
    return samples;
}

static void add_sample(struct samples *samples, uint64_t start)
{
    uint64_t time = clock_now() - start;

    if (samples->count < SAMPLES_MAX)
        samples->times[samples->count++] = time;
}

static int compare_times(const void *left, const void *right)
{
    uint64_t a = *(const uint64_t *)left;
    uint64_t b = *(const uint64_t *)right;

    return (a > b) - (a < b);
}

/* Reports in microseconds, and frees the samples. */
static void report_samples(const char *call, struct samples *samples)
{
    static const struct {
        const char *name;
        uint64_t per_mille;
    } ranks[] = {{"median", 500}, {"p999", 999}, {"worst", 1000}};

    qsort(samples->times, samples->count, sizeof(uint64_t), compare_times);
    for (size_t i = 0; i < ARRAY_COUNT(ranks); i++) {
        uint64_t rank = divide_up(samples->count * ranks[i].per_mille, 1000) - 1;
        char name[32];

        snprintf(name, sizeof(name), "%s-%s", call, ranks[i].name);
        report(name, (double)samples->times[rank] / MICROSECOND);
    }
    free(samples->times);
}

static void *read_until_stopped(void *argument)
{
    struct reader *reader = argument;
    char *buffer = noise(PAGE);

    do {
        uint64_t start = clock_now();

        read_pages(reader->fd, buffer, PAGE, 0);
        add_sample(&reader->reads, start);
        usleep(READ_PAUSE_US);
    } while (!reader->stop);
    free(buffer);
    return NULL;
}

/* O_DIRECT takes each read past the kernel's cache, to the daemon's. */
static int make_hot_file(const struct load *load, char *buffer)
{
    char path[PATH_MAX];

    snprintf(path, sizeof(path), "%s.hot", load->path);
    int fd = open_file(path, O_RDWR | O_CREAT | O_DIRECT);
    write_pages(fd, buffer, PAGE, 0);
    sync_file(fd);
    return fd;
}

static void overwrite(const struct load *load, char *buffer)
{
    struct samples writes = new_samples();
    struct samples syncs = new_samples();
    int fd = open_file(load->path, O_WRONLY);
    uint64_t deadline = clock_now() + load->duration;

    do {
        for (int i = 0; i < WRITES_PER_SYNC; i++) {
            uint64_t start = clock_now();

            write_pages(fd, buffer, WRITE_SIZE, random_below(load->size / WRITE_SIZE) * WRITE_SIZE);
            add_sample(&writes, start);
        }
        uint64_t start = clock_now();
        sync_file(fd);
        add_sample(&syncs, start);
    } while (clock_now() < deadline);
    close_file(fd);
    report("syncs", (double)syncs.count);
    report_samples("write", &writes);
    report_samples("fsync", &syncs);
}

void overwrite_with_reader(const struct load *load)
{
    char *buffer = noise(WRITE_SIZE);
    struct reader reader = {.fd = make_hot_file(load, buffer), .reads = new_samples()};
    pthread_t thread;

    errno = pthread_create(&thread, NULL, read_until_stopped, &reader);
    require(errno == 0, "start a thread");
    overwrite(load, buffer);
    reader.stop = true;
    pthread_join(thread, NULL);
    report_samples("read", &reader.reads);
    close_file(reader.fd);
    free(buffer);
}

static bool input_has_ended(void)
{
    struct pollfd input = {.fd = STDIN_FILENO, .events = POLLIN};

    return poll(&input, 1, 0) > 0;
}

/*
 * Rewrites a few pages in turn, so that little is ever dirty. It prints a line once they are
 * flushed and it begins, and stops at the end of its input.
 */
static void rewrite_until_told(const struct load *load, bool sync_each)
{
    char *buffer = noise(STEADY_PAGES * PAGE);
    struct samples writes = new_samples();
    int fd = open_file(load->path, O_WRONLY | O_CREAT);

    write_pages(fd, buffer, STEADY_PAGES * PAGE, 0);
    sync_file(fd);
    report("begun", 1);
    require(fflush(stdout) == 0, "print");
    do {
        uint64_t start = clock_now();

        write_pages(fd, buffer, PAGE, writes.count % STEADY_PAGES * PAGE);
        if (sync_each)
            sync_file(fd);
        add_sample(&writes, start);
        usleep(STEADY_PAUSE_US);
    } while (!input_has_ended());
    close_file(fd);
    report_samples("write", &writes);
    free(buffer);
}

void write_steadily(const struct load *load)
{
    rewrite_until_told(load, false);
}

void sync_steadily(const struct load *load)
{
    rewrite_until_told(load, true);
}
