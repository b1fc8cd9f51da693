/*
 * The two requests that only a blkdev mount gets, and that libfuse cannot answer as they need.
 * SYNCFS is sync or syncfs. DESTROY is the end of the last mount, and umount waits for its answer.
 * Neither is answered until all but open transactions is durable.
 */
#ifndef FS_FUSE_CHANNEL_BARRIER_H
#define FS_FUSE_CHANNEL_BARRIER_H

#include "fs/fuse/channel/front.h"

/* At INIT: warns if this kernel will send no SYNCFS. */
void barrier_check_kernel(const struct server *server, unsigned protocol_minor);

void barrier_sync(struct server *server, uint64_t unique);

/* Stops the server, and leaves the answer to its `unmounter`. */
void barrier_destroy(struct server *server, uint64_t unique);

#endif
