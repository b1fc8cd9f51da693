#include "fs/fuse/handlers/cache.h"

#include "fs/fuse/channel/loop.h"
#include "fs/fuse/channel/wire.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <sys/file.h>
#include <sys/utsname.h>
#include <unistd.h>

static bool waits_for_writeback;

/* Before Linux 6.16, FUSE calls a page written as soon as it has queued a copy. */
static void examine_kernel(void)
{
    struct utsname system;
    char *rest;

    if (uname(&system))
        return;

    long major = strtol(system.release, &rest, 10);

    waits_for_writeback = major > 6 || (major == 6 && *rest && strtol(rest + 1, NULL, 10) >= 16);
}

static int write_back_and_keep(struct server *server, uint64_t ino, int fd)
{
    /* An earlier failure is reported first, and in place of the writeback. */
    int rc = sync_file_range(fd, 0, 0, SYNC_FILE_RANGE_WAIT_BEFORE) ? -errno : 0;

    if (TEMP_FAILURE_RETRY(sync_file_range(fd, 0, 0, SYNC_FILE_RANGE_WRITE_AND_WAIT)))
        rc = -errno;

    /* Twice, because a second copy of a page is sent only when the first has been answered. */
    for (int round = 0; round < 2 && !waits_for_writeback; round++)
        order_await_writebacks(server, ino);
    return rc;
}

int cache_pull_through(struct server *server, uint64_t ino, int fd)
{
    if (fd >= 0)
        return write_back_and_keep(server, ino, fd);
    notify_contents(server, ino, 0, 0);
    order_await_writebacks(server, ino);
    return 0;
}

int cache_pull(struct server *server, uint64_t ino)
{
    loop_step_aside();

    int fd = own_open(server, ino, wire_caller());
    int rc = cache_pull_through(server, ino, fd);

    if (fd >= 0)
        close(fd);
    return rc;
}

/* A transaction remembers a page that the volume refused, so the error means nothing here. */
static void pull(void *context, uint64_t ino)
{
    cache_pull(context, ino);
}

/* cachestat came with Linux 6.5, and has this number on every machine. */
static bool has_stores(void *context, uint64_t ino)
{
    const long cachestat = 451;
    uint64_t whole_file[2] = {0};
    struct {
        uint64_t cached, dirty, writeback, evicted, recently_evicted;
    } pages = {0};

    loop_step_aside();

    int fd = own_open(context, ino, wire_caller());

    if (fd < 0)
        return false;
    syscall(cachestat, fd, whole_file, &pages, 0);
    close(fd);
    return pages.dirty || pages.writeback;
}

static int drop(void *context, uint64_t ino, uint64_t offset, uint64_t end)
{
    struct server *server = context;
    int rc = notify_contents(server, ino, offset, end - offset);

    /*
     * A copy of a page that was queued before it was dropped must arrive while it is still stale.
     */
    if (!waits_for_writeback)
        order_await_writebacks(server, ino);
    return rc;
}

/* The kernel takes a size only from the answer to its own question. */
static bool refresh_size(void *context, uint64_t ino)
{
    struct statx told;
    struct statx taken;
    int fd = own_open(context, ino, 0);

    if (fd < 0)
        return false;

    bool known = statx(fd, "", AT_EMPTY_PATH | AT_STATX_FORCE_SYNC, STATX_SIZE, &told) == 0 &&
                 statx(fd, "", AT_EMPTY_PATH | AT_STATX_DONT_SYNC, STATX_SIZE, &taken) == 0;

    close(fd);
    return known && told.stx_size == taken.stx_size;
}

static bool may_be_locked(void *context, uint64_t ino)
{
    struct flock record = {.l_type = F_WRLCK};
    int fd = own_open(context, ino, 0);

    if (fd < 0)
        return true;

    bool locked = fcntl(fd, F_OFD_GETLK, &record) || record.l_type != F_UNLCK ||
                  flock(fd, LOCK_EX | LOCK_NB) || flock(fd, LOCK_UN);

    close(fd);
    return locked;
}

static void await_closes(void *context, uint64_t ino)
{
    loop_step_aside();
    order_await_closes(context, ino);
}

static void step_aside(void *context)
{
    (void)context;
    loop_step_aside();
}

struct fs_kernel cache_operations(struct server *server)
{
    examine_kernel();
    return (struct fs_kernel){
        .context = server,
        .device = server->mounted_as,
        .awaits_writebacks = waits_for_writeback,
        .step_aside = step_aside,
        .await_closes = await_closes,
        .pull = pull,
        .has_stores = has_stores,
        .drop = drop,
        .refresh_size = refresh_size,
        .may_be_locked = may_be_locked,
    };
}
