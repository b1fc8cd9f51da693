/* Workloads that use a shared mapping. */
#include "tests/bench/load.h"

#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#define PAGES_PER_SYNC 16
#define SPREAD_PAGES 64
#define COPIES_PER_CLOCK_READ 1024

struct mapping {
    int fd;
    char *bytes;
    uint64_t size;
};

/* Lets the driver refuse a figure for direct mappings that came from the page cache. */
static void report_whether_direct(const struct mapping *mapping)
{
    FILE *maps = fopen("/proc/self/maps", "r");
    char *line = NULL;
    size_t capacity = 0;

    require(maps != NULL, "/proc/self/maps");
    while (getline(&line, &capacity, maps) > 0) {
        if (strtoull(line, NULL, 16) == (uintptr_t)mapping->bytes)
            report("direct", strstr(line, "/memfd:") != NULL);
    }
    free(line);
    fclose(maps);
}

/* With O_CREAT, a missing or shorter file becomes a sparse one of the full size. */
static struct mapping map_file(const struct load *load, int flags)
{
    struct mapping mapping = {.fd = open_file(load->path, O_RDWR | flags), .size = load->size};

    if (flags & O_CREAT)
        require(ftruncate(mapping.fd, (off_t)load->size) == 0, "ftruncate");
    mapping.bytes = mmap(NULL, load->size, PROT_READ | PROT_WRITE, MAP_SHARED, mapping.fd, 0);
    require(mapping.bytes != MAP_FAILED, "mmap");
    return mapping;
}

static void sync_mapping(const struct mapping *mapping)
{
    require(msync(mapping->bytes, mapping->size, MS_SYNC) == 0, "msync");
}

static void unmap_file(const struct mapping *mapping)
{
    report_whether_direct(mapping);
    require(munmap(mapping->bytes, mapping->size) == 0, "munmap");
    close_file(mapping->fd);
}

/* Changes the word after the page's stamp. */
static void change_page(const struct mapping *mapping, uint64_t page)
{
    ((volatile uint64_t *)(mapping->bytes + page * PAGE))[1] = clock_now();
}

void store_and_sync(const struct load *load)
{
    struct mapping mapping = map_file(load, 0);
    uint64_t syncs = 0;

    check_pages(mapping.bytes, mapping.size, 0);
    uint64_t start = clock_now();
    do {
        for (int i = 0; i < PAGES_PER_SYNC; i++)
            change_page(&mapping, random_below(mapping.size / PAGE));
        sync_mapping(&mapping);
        syncs++;
    } while (clock_now() - start < load->duration);
    report_rate("rate", syncs, start);
    unmap_file(&mapping);
}

/* Takes turns among a few pages spread over the file, so that no timed store has to read. */
void store_one_and_sync(const struct load *load)
{
    struct mapping mapping = map_file(load, O_CREAT);
    uint64_t stride = mapping.size / PAGE / SPREAD_PAGES;
    uint64_t syncs = 0;

    for (uint64_t i = 0; i < SPREAD_PAGES; i++)
        change_page(&mapping, i * stride);
    sync_mapping(&mapping);
    uint64_t start = clock_now();
    do {
        change_page(&mapping, syncs++ % SPREAD_PAGES * stride);
        sync_mapping(&mapping);
    } while (clock_now() - start < load->duration);
    report_rate("rate", syncs, start);
    unmap_file(&mapping);
}

void fill_mapping(const struct load *load)
{
    char *buffer = noise(MIB);
    uint64_t start = clock_now();
    struct mapping mapping = map_file(load, O_CREAT | O_EXCL);

    for (uint64_t offset = 0; offset < mapping.size; offset += MIB) {
        stamp_pages(buffer, MIB, offset);
        memcpy(mapping.bytes + offset, buffer, MIB);
    }
    sync_mapping(&mapping);
    report_rate("rate", mapping.size / MIB, start);
    unmap_file(&mapping);
    free(buffer);
}

void verify_mapping(const struct load *load)
{
    uint64_t start = clock_now();
    struct mapping mapping = map_file(load, 0);

    check_pages(mapping.bytes, mapping.size, 0);
    report_rate("rate", mapping.size / MIB, start);
    unmap_file(&mapping);
}

static void copy_page(const struct mapping *mapping, char *buffer, uint64_t offset, bool store)
{
    if (store) {
        stamp_pages(buffer, PAGE, offset);
        memcpy(mapping->bytes + offset, buffer, PAGE);
    } else {
        memcpy(buffer, mapping->bytes + offset, PAGE);
        check_pages(buffer, PAGE, offset);
    }
}

static void time_copies(const struct load *load, const struct mapping *mapping, bool store)
{
    char *buffer = noise(PAGE);
    uint64_t copies = 0;

    for (uint64_t offset = 0; offset < mapping->size; offset += PAGE)
        copy_page(mapping, buffer, offset, store);
    uint64_t start = clock_now();
    do
        copy_page(mapping, buffer, random_below(mapping->size / PAGE) * PAGE, store);
    while (++copies % COPIES_PER_CLOCK_READ != 0 || clock_now() - start < load->duration);
    report_rate(store ? "write" : "read", copies, start);
    free(buffer);
}

void copy_warm(const struct load *load)
{
    struct mapping mapping = map_file(load, 0);

    time_copies(load, &mapping, false);
    time_copies(load, &mapping, true);
    unmap_file(&mapping);
}
