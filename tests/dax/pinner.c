/*
 * pinner FILE: maps the file, and then obeys each line of its input, and answers with 0
 * or an errno.
 *
 *   pin FIRST COUNT    makes those pages of the mapping an io_uring's fixed buffer
 *   pin-heap 0 COUNT   the same with other memory
 *   unpin
 *   read PAGE BYTE     reads that byte from a pipe to the start of a page, through the buffer
 *   store FIRST COUNT  stores an 's' to the second byte of each of those pages
 *   unmap
 *   sync
 */
#include "tests/dax/cases.h"

#include <fcntl.h>
#include <linux/io_uring.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <unistd.h>

static int file;
static size_t file_size;
static char *pages;

/* It has one entry. */
static int ring;
static struct io_uring_params layout;
static char *queues;
static struct io_uring_sqe *entry;

static void *map(int fd, size_t length, off_t offset)
{
    void *bytes = mmap(NULL, length, PROT_READ | PROT_WRITE, MAP_SHARED, fd, offset);

    CHECK(bytes != MAP_FAILED);
    return bytes;
}

static void open_ring(void)
{
    ring = (int)syscall(SYS_io_uring_setup, 1, &layout);
    CHECK(ring >= 0 && (layout.features & IORING_FEAT_SINGLE_MMAP));
    queues = map(ring, PAGE, IORING_OFF_SQ_RING);
    entry = map(ring, sizeof(*entry), IORING_OFF_SQES);
}

static _Atomic unsigned *counter(unsigned offset)
{
    return (_Atomic unsigned *)(queues + offset);
}

static int error_of(long result)
{
    return result < 0 ? errno : 0;
}

static int pin(void *start, size_t count)
{
    struct iovec buffer = {start, count * PAGE};

    return error_of(syscall(SYS_io_uring_register, ring, IORING_REGISTER_BUFFERS, &buffer, 1));
}

static int read_fixed(size_t page, char byte)
{
    const struct io_uring_cqe *results = (void *)(queues + layout.cq_off.cqes);
    int ends[2];

    CHECK(pipe(ends) == 0 && write(ends[1], &byte, 1) == 1);
    *entry = (struct io_uring_sqe){
        .opcode = IORING_OP_READ_FIXED,
        .fd = ends[0],
        .addr = (uintptr_t)(pages + page * PAGE),
        .len = 1,
    };
    ++*counter(layout.sq_off.tail);
    CHECK(syscall(SYS_io_uring_enter, ring, 1, 1, IORING_ENTER_GETEVENTS, NULL, 0L) == 1);
    int result = results[*counter(layout.cq_off.head) % layout.cq_entries].res;
    ++*counter(layout.cq_off.head);
    close(ends[0]);
    close(ends[1]);
    return result == 1 ? 0 : result < 0 ? -result : EIO;
}

static int store(size_t first, size_t count)
{
    for (size_t page = first; page < first + count; page++)
        pages[page * PAGE + 1] = 's';
    return 0;
}

static int obey(const char *verb, size_t first, size_t second)
{
    static char heap[256 * PAGE];

    if (strcmp(verb, "pin") == 0)
        return pin(pages + first * PAGE, second);
    if (strcmp(verb, "pin-heap") == 0)
        return second * PAGE <= sizeof(heap) ? pin(heap, second) : E2BIG;
    if (strcmp(verb, "unpin") == 0)
        return error_of(syscall(SYS_io_uring_register, ring, IORING_UNREGISTER_BUFFERS, NULL, 0));
    if (strcmp(verb, "read") == 0)
        return read_fixed(first, (char)second);
    if (strcmp(verb, "store") == 0)
        return store(first, second);
    if (strcmp(verb, "unmap") == 0)
        return error_of(munmap(pages, file_size));
    CHECK(strcmp(verb, "sync") == 0);
    return error_of(fsync(file));
}

int main(int argc, char **argv)
{
    char line[64];

    CHECK(argc == 2 && (file = open(argv[1], O_RDWR)) >= 0);
    file_size = (size_t)lseek(file, 0, SEEK_END);
    pages = map(file, file_size, 0);
    open_ring();
    while (fgets(line, sizeof(line), stdin)) {
        char *rest = line + strcspn(line, " \n");
        char *verb_end = rest;
        size_t first = strtoul(rest, &rest, 10);
        size_t second = strtoul(rest, &rest, 10);

        *verb_end = '\0';
        printf("(%d, None)\n", obey(line, first, second));
        fflush(stdout);
    }
    return 0;
}
