#include "client/mapping.h"

#include "client/daemon.h"
#include "client/direct.h"
#include "client/kernel.h"
#include "client/lock.h"

#include <sys/stat.h>
#include <sys/statvfs.h>

#ifndef MAP_32BIT
#define MAP_32BIT 0
#endif

#define PLACEMENT (MAP_FIXED | MAP_FIXED_NOREPLACE | MAP_32BIT)

static int register_at(const struct location *location, enum pagerfs_opens opens,
                       bool accept_user_mode)
{
    struct pagerfs_token name;

    direct_follow_forks();
    client_lock();
    bool done = !accept_user_mode && daemon_has_us(location->device);
    client_unlock();
    if (done)
        return 0;

    int rc = locate_daemon(location, &name);
    if (rc)
        return rc;
    client_lock();
    struct daemon *daemon = daemon_named(&name);
    rc = daemon ? daemon_register(daemon, location->device, opens, accept_user_mode) : -EMFILE;
    client_unlock();
    return rc;
}

int mapping_register(int directory, const char *path, bool accept_user_mode)
{
    struct location location;

    int rc = locate_path(directory, path, &location);
    return rc ? rc : register_at(&location, PAGERFS_OPENS_ALL, accept_user_mode);
}

int mapping_announce_open(int directory, const char *path, bool may_create, struct location *where)
{
    int rc = locate_path(directory, path, where);
    if (rc)
        return rc;

    /* No other open that succeeds reaches the daemon as a file's, to use the announcement up. */
    if (!S_ISREG(where->type) && !(may_create && (where->type == 0 || S_ISDIR(where->type))))
        return -ENODEV;
    rc = register_at(where, PAGERFS_OPENS_ANNOUNCED, false);
    return rc ? rc : KERNEL(getxattr, where->path, PAGERFS_ANNOUNCE_XATTR, NULL, 0L);
}

void mapping_withdraw_open(const struct location *where)
{
    KERNEL(getxattr, where->path, PAGERFS_WITHDRAW_XATTR, NULL, 0L);
}

/* ---- Mapping and unmapping ---- */

static enum region_kind kernels_kind(unsigned open_flags)
{
    return open_flags & PAGERFS_OPEN_PASSTHROUGH ? REGION_PASSTHROUGH : REGION_PAGE_CACHE;
}

void mapping_describe(int fd, struct region *file)
{
    struct pagerfs_open_info info;

    *file = (struct region){.kind = REGION_FOREIGN};
    if (locate_daemon_of(fd, &file->daemon) != 0 ||
        KERNEL(ioctl, fd, PAGERFS_IOC_GET_TICKET, &info) != 0)
        return;
    file->ticket = info.ticket;
    file->open_flags = info.flags;
    file->kind = info.flags & PAGERFS_OPEN_ON_VMO ? REGION_DIRECT : kernels_kind(info.flags);
}

/* What mmap would refuse for this descriptor, but not for the memfd. */
static int check_access(const struct mapping_request *request, unsigned open_flags)
{
    struct statvfs mount;

    if (!(open_flags & PAGERFS_OPEN_READABLE))
        return -EACCES;
    if ((request->protection & PROT_WRITE) && !(open_flags & PAGERFS_OPEN_WRITABLE))
        return -EACCES;
    if ((request->protection & PROT_EXEC) && fstatvfs(request->fd, &mount) == 0 &&
        (mount.f_flag & ST_NOEXEC))
        return -EPERM;
    return 0;
}

static struct region region_for(const struct mapping_request *request, const struct region *file)
{
    struct region region = *file;

    region.start = request->address;
    region.end = request->address + whole_pages(request->length);
    region.offset = request->offset;
    region.protection = request->protection;
    region.storable = request->protection & PROT_WRITE;
    return region;
}

static int map_directly(struct mapping_request *request, const struct region *file)
{
    struct region region = region_for(request, file);

    int rc = direct_map(&region, request->flags & PLACEMENT, request->fd);
    if (!rc)
        request->address = region.start;
    return rc;
}

static int map_by_kernel(struct mapping_request *request)
{
    int rc = kernel_mmap(&request->address, request->length, request->protection, request->flags,
                         request->fd, request->offset);
    if (!rc)
        direct_forget(request->address, request->address + whole_pages(request->length), 0);
    return rc;
}

/* Populating may take long, and is only a wish, so it is not done under the lock. */
static int map_and_track(struct mapping_request *request, const struct region *file)
{
    request->flags &= ~MAP_POPULATE;
    int rc = map_by_kernel(request);
    if (rc)
        return rc;

    struct region region = region_for(request, file);
    if (region.kind == REGION_DIRECT)
        region.kind = kernels_kind(region.open_flags);
    table_insert(&region);
    return 0;
}

int mapping_map(struct mapping_request *request, const struct region *file, bool direct_only)
{
    bool direct = file->kind == REGION_DIRECT;
    bool kernel_can = !direct || (file->open_flags & PAGERFS_OPEN_PASSTHROUGH);

    if (whole_pages(request->length) == 0)
        return request->length ? -ENOMEM : -EINVAL;
    int rc = direct ? check_access(request, file->open_flags) : 0;
    if (rc)
        return rc;

    direct_follow_forks();
    client_lock();
    if (table_has_room()) {
        rc = direct ? map_directly(request, file) : -ENODEV;
        if (rc && kernel_can && !direct_only)
            rc = map_and_track(request, file);
    } else {
        rc = -ENOMEM;
    }
    client_unlock();
    return rc;
}

int mapping_map_over(struct mapping_request *request)
{
    client_lock();
    int rc = table_has_room() ? map_by_kernel(request) : -ENOMEM;
    client_unlock();
    return rc;
}

int mapping_map_refused(struct mapping_request *request)
{
    struct region file;

    mapping_describe(request->fd, &file);
    if (file.kind != REGION_DIRECT)
        return -ENODEV;

    direct_follow_forks();
    client_lock();
    int rc = table_has_room()
                 ? direct_map_private(&file, &request->address, request->length,
                                      request->protection, request->flags, request->offset)
                 : -ENOMEM;
    if (!rc)
        direct_forget(request->address, request->address + whole_pages(request->length), 0);
    client_unlock();
    return rc;
}

static bool cuts_a_region(uintptr_t address)
{
    const struct region *region = table_find(address);
    return region && region->start != address;
}

int mapping_unmap(uintptr_t start, size_t length)
{
    uintptr_t end = start + whole_pages(length);

    client_lock();
    bool fits = table_has_room() || !(cuts_a_region(start) || cuts_a_region(end));
    int rc = fits ? KERNEL(munmap, start, length) : -ENOMEM;
    if (!rc)
        direct_forget(start, end, 0);
    client_unlock();
    return rc;
}

/* ---- Requests about a range ---- */

static struct region first_piece(uintptr_t start, uintptr_t end)
{
    struct region piece = {.kind = REGION_FOREIGN, .end = end};

    client_lock();
    const struct region *region = table_next(start);
    if (region && region->start <= start) {
        piece = *region;
        piece.offset += start - region->start;
    } else if (region) {
        piece.end = region->start;
    }
    client_unlock();

    piece.start = start;
    piece.end = piece.end < end ? piece.end : end;
    return piece;
}

int mapping_visit(uintptr_t start, uintptr_t end, piece_visitor *visit, int argument)
{
    int rc = 0;

    while (!rc && start < end) {
        struct region piece = first_piece(start, end);
        rc = visit(&piece, argument);
        start = piece.end;
    }
    return rc;
}

static int ask_daemon(const struct region *piece, enum pagerfs_request_type type, unsigned argument)
{
    struct exchange exchange = {.request = {.type = type,
                                            .argument = argument,
                                            .ticket = piece->ticket,
                                            .address = piece->start,
                                            .offset = piece->offset,
                                            .length = region_length(piece)}};

    client_lock();
    struct daemon *daemon = daemon_named(&piece->daemon);
    int rc = daemon ? 0 : -EMFILE;
    if (!rc && type == PAGERFS_REQUEST_RESERVE && piece->kind == REGION_DIRECT && daemon->user_mode)
        exchange.request.type = PAGERFS_REQUEST_MOOR;
    if (!rc)
        rc = daemon_call_unlocked(daemon, &exchange);
    client_unlock();
    return rc == -ENOTCONN ? -EIO : rc;
}

/*
 * The kernel gives the daemon only the range that msync names, which would commit half of a
 * transaction. But it hands over every dirty page of a FUSE file when any mapping of it ends.
 */
static int hand_over_whole_file(const struct region *piece)
{
    uintptr_t copy = 0;

    int rc = kernel_mremap(piece->start, 0, page_size(), MREMAP_MAYMOVE, &copy);
    return rc ? rc : KERNEL(munmap, copy, page_size());
}

static int sync_piece(const struct region *piece, int unused)
{
    bool writable = piece->open_flags & PAGERFS_OPEN_WRITABLE;
    int rc = 0;

    (void)unused;
    if (piece->kind == REGION_LOST)
        return -EIO;
    if (piece->kind == REGION_DIRECT || piece->kind == REGION_PASSTHROUGH)
        return writable ? ask_daemon(piece, PAGERFS_REQUEST_SYNC, 0) : 0;
    if (writable && (piece->open_flags & PAGERFS_OPEN_ATOMIC))
        rc = hand_over_whole_file(piece);
    return rc ? rc : KERNEL(msync, piece->start, region_length(piece), MS_SYNC);
}

int mapping_sync(uintptr_t start, uintptr_t end)
{
    return mapping_visit(start, end, sync_piece, 0);
}

/* Other filesystems reserve at the write fault, and these faults give an error for SIGBUS. */
static int reserve_by_faults(const struct region *piece)
{
    size_t length = region_length(piece);

    int rc = KERNEL(madvise, piece->start, length, MADV_POPULATE_READ);
    if (rc || !piece->storable)
        return rc;
    rc = KERNEL(madvise, piece->start, length, MADV_POPULATE_WRITE);
    return rc == -EFAULT ? -ENOSPC : rc;
}

static int reserve_piece(const struct region *piece, int unused)
{
    (void)unused;
    if (piece->kind == REGION_LOST)
        return -EIO;
    if (piece->kind == REGION_FOREIGN)
        return reserve_by_faults(piece);
    return ask_daemon(piece, PAGERFS_REQUEST_RESERVE, piece->storable);
}

int mapping_reserve(uintptr_t start, uintptr_t end)
{
    return mapping_visit(start, end, reserve_piece, 0);
}

static int advise_piece(const struct region *piece, int advice)
{
    if (piece->kind != REGION_DIRECT)
        return 0;
    return ask_daemon(piece, PAGERFS_REQUEST_ADVISE, (unsigned)advice);
}

int mapping_advise(uintptr_t start, uintptr_t end, enum pagerfs_advice advice)
{
    return mapping_visit(start, end, advise_piece, (int)advice);
}
