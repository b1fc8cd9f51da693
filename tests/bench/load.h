/*
 * The benchmark's workloads. They use only POSIX calls, so every filesystem runs the same code.
 *
 * A workload prints its figures as lines of "name value", and exits at the first call that fails.
 * Every page that it writes starts with its own number, which every read checks.
 */
#ifndef TESTS_BENCH_LOAD_H
#define TESTS_BENCH_LOAD_H

#include "util/clock.h"
#include "util/macros.h"

#include <err.h>
#include <stdint.h>
#include <stdlib.h>

#define PAGE (4 * KIB)

struct load {
    const char *path;
    uint64_t size;     /* of the file, in bytes: a whole number of MiB */
    uint64_t count;    /* of operations, files, threads or pages */
    uint64_t first;    /* the number of the first file */
    uint64_t fanout;   /* files in each directory; 0 puts all in one */
    uint64_t duration; /* in nanoseconds, for the workloads that run against the clock */
    uint64_t seed;     /* chooses the random pages and bytes */
};

typedef void workload(const struct load *load);

/* io.c */
workload write_file, read_file, read_random, write_random, append_and_sync, sync_in_threads;
workload overwrite_file, read_warm, write_warm, commit_bare;

/* mapped.c */
workload store_and_sync, store_one_and_sync, fill_mapping, verify_mapping, copy_warm;

/* names.c */
workload create_files, unlink_files, populate, probe_population, touch_population;
workload change_population;

/* latency.c */
workload overwrite_with_reader, write_steadily, sync_steadily;

/* ---- support.c ---- */

/* Exits with a message about errno unless `ok`. */
static inline void require(bool ok, const char *what)
{
    if (!ok)
        err(EXIT_FAILURE, "%s", what);
}

void report(const char *name, double value);

/* Reports `amount` for each second since `start`. */
void report_rate(const char *name, uint64_t amount, uint64_t start);

/* Gives the calling thread another sequence. A thread begins with that of seed 0. */
void random_seed(uint64_t seed);

/* The same sequence in every run and every thread that has the same seed. */
uint64_t random_below(uint64_t limit);

/* Page-aligned bytes that do not compress. The caller frees them. */
char *noise(uint64_t size);

void stamp_pages(char *buffer, uint64_t length, uint64_t offset);
void check_pages(const char *buffer, uint64_t length, uint64_t offset);

int open_file(const char *path, int flags);
void close_file(int fd);
void sync_file(int fd);
void write_pages(int fd, char *buffer, uint64_t length, uint64_t offset);
void read_pages(int fd, char *buffer, uint64_t length, uint64_t offset);

#endif
