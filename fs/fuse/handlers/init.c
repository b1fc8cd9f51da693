/* What is agreed with the kernel when a mount starts. */
#include "fs/fuse/channel/barrier.h"
#include "fs/fuse/channel/caller.h"
#include "fs/fuse/handlers/handlers.h"
#include "fs/fuse/handlers/mapping.h"

/*
 * Left out on purpose:
 * - the writeback cache, which would hide a write until it is too late to refuse it;
 * - asynchronous direct I/O, after which the kernel keeps pages that were read during the write;
 * - remote locks, since the kernel's own serve every program on the machine;
 * - dropping cached pages when mtime moves, as it does with every write, or when the size does.
 */
#define CAPABILITIES                                                                               \
    (FUSE_CAP_ASYNC_READ | FUSE_CAP_ATOMIC_O_TRUNC | FUSE_CAP_CACHE_SYMLINKS |                     \
     FUSE_CAP_DONT_MASK | FUSE_CAP_EXPLICIT_INVAL_DATA | FUSE_CAP_EXPORT_SUPPORT |                 \
     FUSE_CAP_IOCTL_DIR | FUSE_CAP_POSIX_ACL | FUSE_CAP_READDIRPLUS | FUSE_CAP_READDIRPLUS_AUTO)

/* A RELEASE that the kernel held back behind this limit could be overtaken by the next OPEN. */
#define BACKGROUND_MAX UINT16_MAX

/* With this many background requests, the kernel puts off read-ahead and optional writeback. */
#define CONGESTED 48

void on_init(void *context, struct fuse_conn_info *connection)
{
    struct server *server = context;

    connection->want = connection->capable & CAPABILITIES;
    connection->max_write = FRONT_IO_MAX;
    connection->max_background = BACKGROUND_MAX;
    connection->congestion_threshold = CONGESTED;

    /* Without KILLPRIV_V2, every write is preceded by a request for security.capability. */
    server->wanted |= FUSE_HANDLE_KILLPRIV_V2 | FUSE_PARALLEL_DIROPS;
    server->wanted |= FUSE_SETXATTR_EXT; /* it says when an ACL ends the setgid bit */
    mapping_negotiate(server);
    caller_negotiate(server);
    barrier_check_kernel(server, connection->proto_minor);
}
