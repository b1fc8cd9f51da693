/*
 * Breaks deadlocks that no order of locks avoids. Linux holds a process's address space
 * while its private mmap of a file waits for pages that a READ is filling. That READ needs the
 * VMO's lock, whose holder may be waiting to write-protect the same address space.
 *
 * So a READ that fills the kernel's cache from a VMO is failed if the VMO stays locked. Linux takes
 * a failed read-ahead for no error, and asks again when the pages are wanted.
 *
 * It also answers a WRITE whose handler is dropping the written pages (refills.h), if that takes
 * long: the writer holds the lock of a last page that it has filled only in part.
 *
 * Thread-safe.
 */
#ifndef FS_FUSE_HANDLERS_STALLS_H
#define FS_FUSE_HANDLERS_STALLS_H

#include "fs/fuse/channel/front.h"

/* A READ or a WRITE that is being served. The caller owns it, and sets the first three members. */
struct fill {
    fuse_req_t req;
    const struct handle *handle; /* NULL for a WRITE, which has stored `size` bytes */
    size_t size;

    unsigned locked_ticks; /* in a row */
    bool answered;
    LIST_ENTRY(fill) link;
};

struct stalls *stalls_create(void);         /* NULL without memory */
void stalls_destroy(struct stalls *stalls); /* accepts NULL */

/* From here to stalls_leave, `req` may be answered at any moment, and must not be used. */
void stalls_enter(struct stalls *stalls, struct fill *fill);

/* Returns whether the reply is still the caller's to send. If not, the handle may be gone too. */
bool stalls_leave(struct stalls *stalls, struct fill *fill);

/* Waits until no failed READ uses a handle that is to be closed. */
void stalls_await(struct stalls *stalls, const struct handle *handle);

#endif
