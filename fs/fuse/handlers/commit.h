/*
 * One commit over several descriptors, and the handover that comes before it. Thread-safe.
 *
 * A commit must include the pages that are dirty in the kernel's cache. Before Linux 6.16, FUSE
 * ends a page's writeback as soon as it has queued a copy, so sync_file_range does not wait for the
 * daemon, and an ioctl can overtake the WRITE. fsync waits on every kernel, and reports a writeback
 * that failed, but its FSYNC would commit one file alone. So a thread first announces that its next
 * FSYNC is only a handover. That FSYNC is refused, and so can never pass for a durable sync.
 */
#ifndef FS_FUSE_HANDLERS_COMMIT_H
#define FS_FUSE_HANDLERS_COMMIT_H

#include "fs/fuse/handlers/ioctl_call.h"

/* The ioctls of the same names. `call->handle` is not NULL. */
int commit_begin_handover(struct ioctl_call *call);
int commit_cancel_handover(struct ioctl_call *call);
int commit_spans(struct ioctl_call *call);

/* Ends the handover that the sender of `req` announced. Returns whether there was one. */
bool commit_end_handover(fuse_req_t req, struct handle *handle);

#endif
