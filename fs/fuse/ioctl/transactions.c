#include "fs/fuse/ioctl/transactions.h"

#include "client/protocol.h"
#include "pager/mapping.h"

#include <errno.h>
#include <fcntl.h>

/* Each write would be a commit, or no msync would. */
static bool is_unfit(const struct ioctl_call *call)
{
    struct vmo_mapping_stats mappings = {0};

    vmo_get_mapping_stats(fs_file_vmo(call->handle->file), &mappings);
    return (call->handle->flags & O_DSYNC) || mount_flags_sync(&call->server->mount_flags) ||
           fs_has_flag(call->server->fs, call->ino, FS_SYNC) || mappings.untrapped;
}

static bool is_cancelled(void *context)
{
    const struct ioctl_call *call = context;

    return fuse_req_interrupted(call->req) || order_has_ended(&call->server->order);
}

int transactions_begin(struct ioctl_call *call, unsigned flags)
{
    struct handle *handle = call->handle;
    int rc = is_unfit(call) ? -EOPNOTSUPP : fs_begin(handle->file, flags, is_cancelled, call);

    if (rc == 0 && (flags & FS_BEGIN_COMMAND))
        dax_withdraw(call->server->dax, &handle->dax);
    return rc;
}

int transactions_begin_as_asked(struct ioctl_call *call)
{
    uint32_t flags = *(const uint32_t *)call->data;

    if (flags & ~(PAGERFS_BEGIN_NOWAIT | PAGERFS_BEGIN_COMMAND))
        return -EINVAL;
    return transactions_begin(call, (flags & PAGERFS_BEGIN_NOWAIT ? FS_BEGIN_NOWAIT : 0) |
                                        (flags & PAGERFS_BEGIN_COMMAND ? FS_BEGIN_COMMAND : 0));
}

int transactions_get_features(struct ioctl_call *call)
{
    *(uint32_t *)call->data = is_unfit(call) ? 0 : PAGERFS_F2FS_ATOMIC_WRITE;
    return 0;
}
