/*
 * The log's file or block device: the one seam that all log I/O goes through. (LMDB does its own
 * I/O, on the index's file.) Calls are thread-safe, and return 0 or a negative errno.
 */
#ifndef JOURNAL_DISK_DEVICE_H
#define JOURNAL_DISK_DEVICE_H

#include <stddef.h>
#include <stdint.h>
#include <sys/uio.h>

enum device_operation {
    DEVICE_READ,
    DEVICE_WRITE,
    DEVICE_FLUSH, /* makes durable every write that completed before it began */
};

struct device_request {
    enum device_operation operation;
    uint64_t offset;            /* bytes; this and every length are multiples of 4096 */
    size_t length;              /* of all the vector; 0 for a flush */
    const struct iovec *vector; /* a write has exactly one element */
    int count;
    const struct device *device;
};

/*
 * Stands before the I/O. `intercept` is called in place of each request, from any thread and
 * perhaps from several at once, and its result is the request's. It calls device_perform to let
 * the request happen; without that, an error fails the request and 0 drops it.
 */
struct device_filter {
    int (*intercept)(void *context, const struct device_request *request);
    void *context;
};

/* Does all of the request, or fails. A read past the end is -EIO. */
int device_perform(const struct device_request *request);

struct device {
    int fd;
    int claim;   /* a second open of a block device, with O_EXCL; or -1 */
    bool block;  /* a block device, not a file */
    bool direct; /* O_DIRECT; otherwise the host's cache is dropped after use */
    struct device_filter filter;
};

#define DEVICE_CLOSED {.fd = -1, .claim = -1}

/*
 * `flags` are those of open. It takes a lock that only readers share, or gives -EAGAIN. It also
 * claims a block device, or gives -EBUSY; a reader goes without if it has joined other readers.
 */
int device_open(struct device *device, const char *path, int flags,
                const struct device_filter *filter);

/* Opens it for reading, beside whoever has it: no lock, and no claim. */
int device_peek(struct device *device, const char *path);
void device_close(struct device *device);

/* Takes the claim, unless it has it or is a file; and gives it up. Not thread-safe. */
int device_claim(struct device *device, const char *path);
void device_yield(struct device *device);

int device_size(const struct device *device, uint64_t *size);

/* Allocates what is missing of the first `size` bytes, or gives -ENOSPC. A flush keeps that. */
int device_allocate(const struct device *device, uint64_t size);

/* Cuts a file that is longer than `size`; a block device stays as it is. A flush keeps that. */
int device_cut(const struct device *device, uint64_t size);

/* Addresses and counts are in blocks of 4096 bytes, and buffers are aligned to that. */
int device_read(const struct device *device, uint64_t address, void *buffer, size_t blocks);
int device_read_vector(const struct device *device, uint64_t address, const struct iovec *vector,
                       int count);
int device_write(const struct device *device, uint64_t address, const void *buffer, size_t blocks);
int device_flush(const struct device *device);

/* Lets a block device forget what the blocks hold. It does not pass the filter. */
int device_discard(const struct device *device, uint64_t address, uint64_t blocks);

/* An aligned buffer, to be given to free; or NULL. */
void *device_buffer(size_t blocks);

/*
 * The same for a buffer that is kept and written whole again and again. A large one lies in a huge
 * page where it can: a disk takes one piece of memory much faster than hundreds.
 */
void *device_stream_buffer(size_t blocks);

#endif
