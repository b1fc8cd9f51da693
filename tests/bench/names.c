/* Workloads that make, find and remove many files. */
#include "tests/bench/load.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

struct name {
    char text[64];
};

/* A name for file `number`. Scrambling it keeps a sorted index from seeing only appends. */
static struct name file_name(const struct load *load, char prefix, uint64_t number)
{
    uint64_t scrambled = number * UINT64_C(0x9e3779b97f4a7c15);
    struct name name;

    if (load->fanout == 0)
        snprintf(name.text, sizeof(name.text), "%c%016" PRIx64, prefix, scrambled);
    else
        snprintf(name.text, sizeof(name.text), "%" PRIu64 "/%c%016" PRIx64, number / load->fanout,
                 prefix, scrambled);
    return name;
}

static void make_directory(const char *path)
{
    require(mkdir(path, 0755) == 0 || errno == EEXIST, path);
}

static void enter_directory(const struct load *load)
{
    make_directory(load->path);
    require(chdir(load->path) == 0, load->path);
}

/* Makes a page-sized file for each `stride`th number. */
static void time_creates(const struct load *load, const char *figure, uint64_t stride)
{
    char *buffer = noise(PAGE);
    uint64_t start = clock_now();

    for (uint64_t i = 0; i < load->count; i++) {
        int fd = open_file(file_name(load, 'n', i * stride).text, O_WRONLY | O_CREAT | O_EXCL);

        write_pages(fd, buffer, PAGE, 0);
        close_file(fd);
    }
    report_rate(figure, load->count, start);
    free(buffer);
}

static void time_unlinks(const struct load *load, const char *figure, uint64_t stride)
{
    uint64_t start = clock_now();

    for (uint64_t i = 0; i < load->count; i++)
        require(unlink(file_name(load, 'n', i * stride).text) == 0, "unlink");
    report_rate(figure, load->count, start);
}

void create_files(const struct load *load)
{
    enter_directory(load);
    time_creates(load, "rate", 1);
}

void unlink_files(const struct load *load)
{
    enter_directory(load);
    time_unlinks(load, "rate", 1);
}

/* Adds empty files. */
void populate(const struct load *load)
{
    uint64_t start = clock_now();

    enter_directory(load);
    for (uint64_t number = load->first; number < load->first + load->count; number++) {
        if (load->fanout != 0 && number % load->fanout == 0) {
            struct name directory;

            snprintf(directory.text, sizeof(directory.text), "%" PRIu64, number / load->fanout);
            make_directory(directory.text);
        }
        require(mknod(file_name(load, 'f', number).text, S_IFREG | 0644, 0) == 0, "mknod");
    }
    report_rate("rate", load->count, start);
}

/* Times operations spread evenly among the `first` files that populate has made. */
void probe_population(const struct load *load)
{
    uint64_t stride = max_u64(load->first / max_u64(load->count, 1), 1);
    struct stat attr;

    enter_directory(load);
    uint64_t start = clock_now();
    for (uint64_t i = 0; i < load->count; i++)
        require(stat(file_name(load, 'f', i * stride).text, &attr) == 0, "stat");
    report_rate("stat", load->count, start);
    time_creates(load, "create", stride);
    time_unlinks(load, "unlink", stride);
}

/* Changes the times of files all over the `first` that populate has made. */
void touch_population(const struct load *load)
{
    uint64_t start = clock_now();

    enter_directory(load);
    for (uint64_t i = 0; i < load->count; i++) {
        uint64_t number = (start + i * 7919) % max_u64(load->first, 1);

        require(utimensat(AT_FDCWD, file_name(load, 'f', number).text, NULL, 0) == 0, "utimensat");
    }
    report_rate("rate", load->count, start);
}

/* Writes the first page of files spread evenly among the `first` that populate has made. */
void change_population(const struct load *load)
{
    uint64_t start = clock_now();

    enter_directory(load);
    for (uint64_t i = 0; i < load->count; i++) {
        char *buffer = noise(PAGE);
        int fd = open_file(file_name(load, 'f', i * load->first / load->count).text, O_WRONLY);

        write_pages(fd, buffer, PAGE, 0);
        close_file(fd);
        free(buffer);
    }
    report_rate("rate", load->count, start);
}
