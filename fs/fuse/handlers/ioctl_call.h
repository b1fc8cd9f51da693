/* One ioctl, as fs/fuse/ioctl/ hands it to whatever serves it. */
#ifndef FS_FUSE_HANDLERS_IOCTL_CALL_H
#define FS_FUSE_HANDLERS_IOCTL_CALL_H

#include "fs/fuse/channel/front.h"

/* The kernel has copied in, and will copy out, as many bytes as the command's number says. */
struct ioctl_call {
    fuse_req_t req; /* for fuse_req_ctx; the dispatcher replies */
    struct server *server;
    uint64_t ino;
    struct handle *handle; /* NULL for a directory */
    unsigned command;
    void *data; /* _IOC_SIZE(command) aligned bytes: the argument or zeros, and then the result */
};

#endif
