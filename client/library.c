/* The mapping calls of pagerfs.h. */
#include "client/pagerfs.h"

#include "client/daemon.h"
#include "client/kernel.h"
#include "client/lock.h"
#include "client/mapping.h"

#include <fcntl.h>

int pagerfs_api_version(void)
{
    return PAGERFS_API_VERSION;
}

int pagerfs_register(const char *path, unsigned flags)
{
    if (!path || (flags & ~PAGERFS_REGISTER_USER_MODE))
        return -EINVAL;
    return mapping_register(AT_FDCWD, path, flags & PAGERFS_REGISTER_USER_MODE);
}

int pagerfs_map(int fd, uint64_t offset, size_t length, unsigned flags, void **address)
{
    struct region file;
    struct mapping_request request = {
        .length = length,
        .protection = PROT_READ | (flags & PAGERFS_MAP_WRITE ? PROT_WRITE : 0),
        .flags = MAP_SHARED,
        .fd = fd,
        .offset = offset,
    };

    if (!address || (flags & ~(PAGERFS_MAP_WRITE | PAGERFS_MAP_DIRECT)))
        return -EINVAL;
    mapping_describe(fd, &file);
    int rc = mapping_map(&request, &file, flags & PAGERFS_MAP_DIRECT);
    *address = rc ? NULL : as_pointer(request.address);
    return rc;
}

/* Rounds a range out to pages. -ENOMEM unless pagerfs_map made all of it. */
static int find_range(const void *address, size_t length, uintptr_t *start, uintptr_t *end)
{
    *start = (uintptr_t)address & ~(page_size() - 1);
    *end = length ? whole_pages((uintptr_t)address + length) : *start;
    if (length && ((uintptr_t)address + length < length || *end == 0))
        return -ENOMEM;

    uintptr_t reached = *start;
    client_lock();
    for (const struct region *region; reached < *end && (region = table_find(reached));)
        reached = region->end;
    client_unlock();
    return reached >= *end ? 0 : -ENOMEM;
}

int pagerfs_unmap(void *address, size_t length)
{
    uintptr_t start;
    uintptr_t end;

    int rc = find_range(address, length, &start, &end);
    return rc ? rc : mapping_unmap((uintptr_t)address, length);
}

int pagerfs_sync(void *address, size_t length)
{
    uintptr_t start;
    uintptr_t end;

    int rc = find_range(address, length, &start, &end);
    return rc ? rc : mapping_sync(start, end);
}

int pagerfs_reserve(void *address, size_t length)
{
    uintptr_t start;
    uintptr_t end;

    int rc = find_range(address, length, &start, &end);
    return rc ? rc : mapping_reserve(start, end);
}

static int way_of(const struct region *region)
{
    if (region->kind == REGION_LOST)
        return -EIO;
    if (region->kind == REGION_PASSTHROUGH)
        return PAGERFS_WAY_PASSTHROUGH;
    if (region->kind != REGION_DIRECT)
        return PAGERFS_WAY_PAGE_CACHE;

    const struct daemon *daemon = daemon_named(&region->daemon);
    return daemon && daemon->user_mode ? PAGERFS_WAY_DIRECT_USER_MODE : PAGERFS_WAY_DIRECT;
}

int pagerfs_mapping_way(const void *address)
{
    client_lock();
    const struct region *region = table_find((uintptr_t)address);
    int way = region ? way_of(region) : -ENOMEM;
    client_unlock();
    return way;
}
