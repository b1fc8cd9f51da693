/* The ioctls that act on one file: flags, transactions, hints. The kernel checks no rights. */
#include "client/protocol.h"
#include "fs/fuse/handlers/commit.h"
#include "fs/fuse/handlers/synchronous.h"
#include "fs/fuse/handlers/views.h"
#include "fs/fuse/ioctl/ioctl.h"
#include "fs/fuse/ioctl/transactions.h"

#include <errno.h>

#define KNOWN_FLAGS (PAGERFS_FLAG_DAX | PAGERFS_FLAG_ATOMIC | PAGERFS_FLAG_COMPRESS)

static_assert(PAGERFS_FLAG_DAX == FS_DAX && PAGERFS_FLAG_ATOMIC == FS_ATOMIC &&
                  PAGERFS_FLAG_COMPRESS == FS_COMPRESS,
              "flags pass between the protocol and the filesystem as they are");

static int get_flags(struct ioctl_call *call)
{
    unsigned flags = 0;
    int rc = fs_get_flags(call->server->fs, call->ino, &flags);

    *(uint32_t *)call->data = flags & KNOWN_FLAGS;
    return rc;
}

static int change_flags(struct ioctl_call *call)
{
    const struct pagerfs_flag_change *change = call->data;

    if ((change->set | change->clear) & ~KNOWN_FLAGS || change->set & change->clear)
        return -EINVAL;
    int rc = ioctl_require_owner(call);
    if (rc == 0)
        rc = fs_change_flags(call->server->fs, call->ino, change->set, change->clear);
    notify_attributes(call->server, call->ino);
    return rc ? rc : synchronous_attributes(call->server, call->ino);
}

/* The filesystem checks that the open is writable where it must be. */
static int ioctl_regular_file(struct ioctl_call *call)
{
    const struct pagerfs_ioc_range *range = call->data;
    struct fs_file *file = call->handle->file;

    switch (call->command) {
    case PAGERFS_IOC_BEGIN:
        return transactions_begin_as_asked(call);
    case PAGERFS_IOC_MAKE_VIEW:
        return views_make(call);
    case PAGERFS_IOC_F2FS_FEATURES:
        return transactions_get_features(call);
    case PAGERFS_IOC_F2FS_START:
        return transactions_begin(call, FS_BEGIN_AGAIN);
    case PAGERFS_IOC_F2FS_COMMIT:
        return fs_fsync(file);
    case PAGERFS_IOC_F2FS_ABORT:
        return fs_abort(file);
    case PAGERFS_IOC_BEGIN_HANDOVER:
        return commit_begin_handover(call);
    case PAGERFS_IOC_CANCEL_HANDOVER:
        return commit_cancel_handover(call);
    case PAGERFS_IOC_COMMIT:
        return commit_spans(call);
    case PAGERFS_IOC_DISCARD:
        return fs_discard(file, range->offset, range->length);
    case PAGERFS_IOC_FORGET_WRITES:
        return fs_forget_writes(file, range->offset, range->length);
    case PAGERFS_IOC_WILL_NEED:
        return fs_hint(file, VMO_PREFETCH, range->offset, range->length);
    case PAGERFS_IOC_DONT_NEED:
        return fs_hint(file, VMO_DONT_NEED, range->offset, range->length);
    case PAGERFS_IOC_ALWAYS_NEED:
        return fs_hint(file, VMO_ALWAYS_NEED, range->offset, range->length);
    default:
        return -ENOTTY;
    }
}

int ioctl_file(struct ioctl_call *call)
{
    if (call->command == PAGERFS_IOC_GET_FLAGS)
        return get_flags(call);
    if (call->command == PAGERFS_IOC_CHANGE_FLAGS)
        return change_flags(call);
    return call->handle ? ioctl_regular_file(call) : -EISDIR;
}
