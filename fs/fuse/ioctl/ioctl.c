/* Hands each ioctl to the file that knows it. */
#include "fs/fuse/ioctl/ioctl.h"
#include "client/protocol.h"

#include "fs/fuse/channel/caller.h"
#include "fs/fuse/channel/wire.h"
#include "fs/fuse/handlers/handlers.h"
#include "fs/fuse/handlers/mapping.h"

#include <errno.h>
#include <linux/fs.h>
#include <string.h>

#define RANGE_SIZE 0x20

enum {
    FILE_RANGE,
    MAPPING_RANGE,
    ADMIN_RANGE
};

static int route(struct ioctl_call *call)
{
    if (call->command == FITRIM)
        return ioctl_trim(call);
    if (_IOC_TYPE(call->command) != PAGERFS_IOC_TYPE)
        return ioctl_chattr(call);
    switch (_IOC_NR(call->command) / RANGE_SIZE) {
    case FILE_RANGE:
        return ioctl_file(call);
    case MAPPING_RANGE:
        return ioctl_mapping(call);
    case ADMIN_RANGE:
        return ioctl_admin(call);
    default:
        return -ENOTTY;
    }
}

void on_ioctl(fuse_req_t req, fuse_ino_t ino, unsigned command, void *argument,
              struct fuse_file_info *info, unsigned flags, const void *in, size_t in_size,
              size_t out_size)
{
    size_t size = _IOC_SIZE(command);
    struct ioctl_call call = {
        .req = req,
        .server = server_of(req),
        .ino = ino,
        .handle = flags & FUSE_IOCTL_DIR ? NULL : handle_of(info),
        .command = command,
        .data = wire_scratch(),
    };

    (void)argument;
    if (in_size > size || out_size > size) {
        reply_status(req, -ENOTTY);
        return;
    }
    if (in_size > 0)
        memmove(call.data, in, in_size);
    memset((char *)call.data + in_size, 0, size - in_size);

    int rc = route(&call);

    if (rc < 0)
        reply_status(req, rc);
    else
        fuse_reply_ioctl(req, rc, call.data, out_size);
}

int ioctl_require_owner(const struct ioctl_call *call)
{
    struct stat attr;
    int rc = fs_getattr(call->server->fs, call->ino, &attr);

    if (rc < 0)
        return rc;
    return caller_owns_open(call->req, &attr) ? 0 : -EPERM;
}
