/*
 * pinner FILE [SOURCE]: maps the file, and then obeys each line of its input, and answers with 0
 * or an errno.
 *
 *   pin FIRST COUNT    makes those pages of the mapping an io_uring's fixed buffer
 *   pin-heap 0 COUNT   the same with other memory
 *   unpin
 *   close-ring         registers the io_uring's descriptor with itself, and closes it
 *   read PAGE BYTE     reads that byte from a pipe to the start of a page, through the buffer
 *   store FIRST COUNT  stores an 's' to the second byte of each of those pages
 *   source DIRECT      opens SOURCE, with O_DIRECT or without
 *   by-thread PAGE     starts to read SOURCE's first page into that page, in another thread
 *   by-aio PAGE        the same by AIO
 *   by-ring PAGE       the same by io_uring
 *   finish             waits for that read
 *   load COUNT         reads all of SOURCE into the mapping, that many pages at a time
 *   spin               starts a thread that never sleeps
 *   unmap
 *   sync
 */
#include "tests/dax/cases.h"

#include <fcntl.h>
#include <linux/aio_abi.h>
#include <linux/io_uring.h>
#include <pthread.h>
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
static const char *source_path;
static int source;
static pthread_t reader;
static aio_context_t aio;

/* It has one entry. */
static int ring;
static struct io_uring_params layout;
static char *queues;
static struct io_uring_sqe *entry;
static unsigned enter_flags; /* say whether `ring` is a descriptor, or a registered one's index */

static void *map(int fd, size_t length, off_t offset)
{
    void *bytes = mmap(NULL, length, PROT_READ | PROT_WRITE, MAP_SHARED, fd, offset);

    CHECK(bytes != MAP_FAILED);
    return bytes;
}

static void open_ring(void)
{
    if (queues)
        return;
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

    open_ring();
    return error_of(syscall(SYS_io_uring_register, ring, IORING_REGISTER_BUFFERS, &buffer, 1));
}

static int close_ring(void)
{
    struct io_uring_rsrc_update update = {.offset = UINT32_MAX, .data = (uint64_t)ring};

    CHECK(syscall(SYS_io_uring_register, ring, IORING_REGISTER_RING_FDS, &update, 1) == 1);
    CHECK(close(ring) == 0);
    ring = (int)update.offset;
    enter_flags = IORING_ENTER_REGISTERED_RING;
    return 0;
}

static void submit(uint8_t operation, int fd, char *to, size_t length)
{
    *entry = (struct io_uring_sqe){
        .opcode = operation,
        .fd = fd,
        .addr = (uintptr_t)to,
        .len = (uint32_t)length,
    };
    ++*counter(layout.sq_off.tail);
    CHECK(syscall(SYS_io_uring_enter, ring, 1, 0, enter_flags, NULL, 0L) == 1);
}

static int reap(size_t length)
{
    const struct io_uring_cqe *results = (void *)(queues + layout.cq_off.cqes);

    CHECK(syscall(SYS_io_uring_enter, ring, 0, 1, enter_flags | IORING_ENTER_GETEVENTS, NULL, 0L) ==
          0);
    int result = results[*counter(layout.cq_off.head) % layout.cq_entries].res;
    ++*counter(layout.cq_off.head);
    return result == (int)length ? 0 : result < 0 ? -result : EIO;
}

static int read_fixed(size_t page, char byte)
{
    int ends[2];

    CHECK(pipe(ends) == 0 && write(ends[1], &byte, 1) == 1);
    submit(IORING_OP_READ_FIXED, ends[0], pages + page * PAGE, 1);
    int error = reap(1);
    close(ends[0]);
    close(ends[1]);
    return error;
}

static int store(size_t first, size_t count)
{
    for (size_t page = first; page < first + count; page++)
        pages[page * PAGE + 1] = 's';
    return 0;
}

static void *read_source(void *page)
{
    CHECK(pread(source, page, PAGE, 0) == (ssize_t)PAGE);
    return NULL;
}

static int start_aio(char *page)
{
    struct iocb request = {
        .aio_lio_opcode = IOCB_CMD_PREAD,
        .aio_fildes = (uint32_t)source,
        .aio_buf = (uintptr_t)page,
        .aio_nbytes = PAGE,
    };

    CHECK(syscall(SYS_io_setup, 1, &aio) == 0);
    return error_of(syscall(SYS_io_submit, aio, 1L, &(struct iocb *){&request}));
}

static int start_ring(char *page)
{
    open_ring();
    submit(IORING_OP_READ, source, page, PAGE);
    return 0;
}

static int finish(void)
{
    struct io_event event;

    if (queues)
        return reap(PAGE);
    if (!aio)
        return pthread_join(reader, NULL);
    CHECK(syscall(SYS_io_getevents, aio, 1L, 1L, &event, NULL) == 1);
    return event.res == PAGE ? 0 : EIO;
}

static int load(size_t count)
{
    ssize_t got = 1;

    for (size_t done = 0; got > 0 && done < file_size; done += (size_t)got)
        got = pread(source, pages + done, count * PAGE, (off_t)done);
    return error_of(got);
}

static void *spin(void *unused)
{
    for (volatile bool forever = true; forever;)
        continue;
    return unused;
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
    if (strcmp(verb, "close-ring") == 0)
        return close_ring();
    if (strcmp(verb, "read") == 0)
        return read_fixed(first, (char)second);
    if (strcmp(verb, "store") == 0)
        return store(first, second);
    if (strcmp(verb, "source") == 0)
        return error_of(source = open(source_path, O_RDONLY | (first ? O_DIRECT : 0)));
    if (strcmp(verb, "by-thread") == 0)
        return pthread_create(&reader, NULL, read_source, pages + first * PAGE);
    if (strcmp(verb, "by-aio") == 0)
        return start_aio(pages + first * PAGE);
    if (strcmp(verb, "by-ring") == 0)
        return start_ring(pages + first * PAGE);
    if (strcmp(verb, "finish") == 0)
        return finish();
    if (strcmp(verb, "load") == 0)
        return load(first);
    if (strcmp(verb, "spin") == 0)
        return pthread_create(&(pthread_t){0}, NULL, spin, NULL);
    if (strcmp(verb, "unmap") == 0)
        return error_of(munmap(pages, file_size));
    CHECK(strcmp(verb, "sync") == 0);
    return error_of(fsync(file));
}

int main(int argc, char **argv)
{
    char line[64];

    CHECK(argc >= 2 && (file = open(argv[1], O_RDWR)) >= 0);
    source_path = argv[2];
    file_size = (size_t)lseek(file, 0, SEEK_END);
    pages = map(file, file_size, 0);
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
