#include "fs/fuse/handlers/mapping.h"

#include "fs/fuse/channel/namespace.h"
#include "util/log.h"
#include "util/macros.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/capability.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <unistd.h>

/*
 * Passthrough as Linux 6.9 defines it. libfuse has calls for it from 3.17; going to the kernel
 * directly, here and in wire.c, works with every version.
 */
#define INIT_PASSTHROUGH (UINT64_C(1) << 37)
#define OPEN_PASSTHROUGH (1U << 7)

struct backing_map {
    int32_t fd;
    uint32_t flags;
    uint64_t padding;
};

#define BACKING_OPEN _IOW(FUSE_DEV_IOC_MAGIC, 1, struct backing_map)
#define BACKING_CLOSE _IOW(FUSE_DEV_IOC_MAGIC, 2, uint32_t)

#define DESCRIPTORS_MAX 32768
#define DESCRIPTORS_KEPT 128 /* for the rest of the daemon */

static int open_backing(void *context, int memfd)
{
    const struct server *server = context;

    int id = ioctl(server->device, BACKING_OPEN, &(struct backing_map){.fd = memfd});
    return id < 0 ? -errno : id;
}

static void close_backing(void *context, int id)
{
    const struct server *server = context;

    ioctl(server->device, BACKING_CLOSE, &(uint32_t){(uint32_t)id});
}

static void invalidate(void *context, uint64_t ino, bool contents)
{
    if (contents)
        notify_contents(context, ino, 0, 0);
    else
        notify_attributes(context, ino);
}

/* Every other writer's close has waited for its FLUSH. */
static void hear_closes(void *context, uint64_t ino)
{
    struct server *server = context;

    if (server->silent_writers)
        order_await_queue(server, ino);
}

static unsigned spare_descriptors(void)
{
    struct rlimit limit = {0};

    getrlimit(RLIMIT_NOFILE, &limit);
    struct rlimit wanted = {min_u64(limit.rlim_max, DESCRIPTORS_MAX + DESCRIPTORS_KEPT),
                            limit.rlim_max};
    if (limit.rlim_cur < wanted.rlim_cur && setrlimit(RLIMIT_NOFILE, &wanted) == 0)
        limit = wanted;
    uint64_t usable = min_u64(limit.rlim_cur, wanted.rlim_cur);
    return usable > DESCRIPTORS_KEPT ? (unsigned)(usable - DESCRIPTORS_KEPT) : 0;
}

int mapping_start(struct server *server)
{
    static const enum dax_policy policies[] = {
        [MOUNT_DAX_INODE] = DAX_BY_FLAG,
        [MOUNT_DAX_ALWAYS] = DAX_ALWAYS,
        [MOUNT_DAX_NEVER] = DAX_NEVER,
    };
    struct dax_config config = {
        .fs = server->fs,
        .policy = policies[server->options.dax],
        .allow_other = server->options.allow_other,
        .descriptors = spare_descriptors(),
        .kernel = {server, open_backing, close_backing, invalidate, hear_closes},
    };

    return dax_create(&config, &server->dax);
}

static bool is_administrator(void)
{
    struct __user_cap_header_struct header = {.version = _LINUX_CAPABILITY_VERSION_3};
    struct __user_cap_data_struct sets[_LINUX_CAPABILITY_U32S_3] = {0};

    return syscall(SYS_capget, &header, sets) == 0 &&
           (sets[CAP_TO_INDEX(CAP_SYS_ADMIN)].effective & CAP_TO_MASK(CAP_SYS_ADMIN));
}

void mapping_negotiate(struct server *server)
{
    if (!server->options.passthrough)
        return;
    if (!(server->offered & INIT_PASSTHROUGH)) {
        log_line(LOG_WARNING, "passthrough is off: it needs Linux 6.9 with FUSE_PASSTHROUGH");
    } else if (!is_administrator()) {
        log_line(LOG_WARNING, "passthrough is off: it needs CAP_SYS_ADMIN");
    } else if (!namespace_has_all_users()) {
        log_line(LOG_WARNING, "passthrough is off: the kernel denies it to a user namespace");
    } else {
        server->wanted |= INIT_PASSTHROUGH;
        server->max_stack_depth = 1;
        dax_enable_passthrough(server->dax);
        log_line(LOG_NOTICE, "passthrough is on: msync of a passthrough mapping never reaches the "
                             "daemon and makes nothing durable; use fsync, or `pagerfs run`");
    }
}

/* Writes always come to the daemon, which must reserve for them. Only a reader can go round it. */
int mapping_open(struct server *server, struct handle *handle)
{
    int rc = dax_open(server->dax, &handle->dax);

    if (rc)
        return rc;

    /* This is the only way to make the kernel refuse a shared mapping. */
    if ((handle->flags & O_ACCMODE) == O_RDWR &&
        fs_has_flag(server->fs, handle->ino, FS_APPEND_ONLY))
        handle->reply_flags |= FOPEN_DIRECT_IO;
    if (!handle->dax.on_vmo)
        return 0;
    handle->reply_flags &= ~(uint32_t)FOPEN_KEEP_CACHE;
    if (handle->dax.backing_id)
        handle->reply_flags |= OPEN_PASSTHROUGH;
    if (!handle->dax.backing_id || fs_file_writable(handle->file))
        handle->reply_flags |= FOPEN_DIRECT_IO;
    return 0;
}

int ioctl_mapping(struct ioctl_call *call)
{
    if (call->command != PAGERFS_IOC_GET_TICKET)
        return -ENOTTY;
    return call->handle ? dax_get_ticket(call->server->dax, &call->handle->dax, call->data)
                        : -EISDIR;
}
