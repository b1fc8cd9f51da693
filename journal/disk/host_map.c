#include "journal/disk/host_map.h"

#include "journal/disk/host_file.h"

#include <errno.h>
#include <linux/fiemap.h>
#include <linux/fs.h>
#include <sys/ioctl.h>

#define BATCH_EXTENTS 512

static int add_span(struct host_spans *spans, uint64_t start, uint64_t end)
{
    size_t count = spans->list.count;
    struct host_span *span;

    if (start >= end)
        return 0;
    spans->bytes += end - start;
    if (count && spans->list.items[count - 1].end == start) {
        spans->list.items[count - 1].end = end;
        return 0;
    }
    span = ARRAY_ADD(&spans->list);
    if (!span)
        return -ENOMEM;
    *span = (struct host_span){start, end};
    return 0;
}

/* Notes what lies between `*reached` and the end of the extent, and moves that there. */
static int add_extent(struct host_map *map, const struct fiemap_extent *extent, uint64_t size,
                      uint64_t *reached)
{
    uint64_t start = min_u64(max_u64(extent->fe_logical, *reached), size);
    uint64_t end = min_u64(max_u64(extent->fe_logical + extent->fe_length, start), size);
    int rc = add_span(&map->holes, *reached, start);

    if (rc == 0 && (extent->fe_flags & FIEMAP_EXTENT_SHARED))
        rc = add_span(&map->shared, start, end);
    *reached = end;
    return rc;
}

/* Maps up to `size`, or to the last extent. -EOPNOTSUPP if the host does not list them. */
static int read_extents(struct host_map *map, int fd, uint64_t size, uint64_t *reached)
{
    struct fiemap *batch = calloc(1, sizeof(*batch) + BATCH_EXTENTS * sizeof(*batch->fm_extents));
    int rc = batch ? 0 : -ENOMEM;

    for (uint64_t from = UINT64_MAX; rc == 0 && *reached < size && *reached != from;) {
        from = *reached;
        *batch = (struct fiemap){
            .fm_start = from, .fm_length = size - from, .fm_extent_count = BATCH_EXTENTS};
        if (ioctl(fd, FS_IOC_FIEMAP, batch) != 0)
            rc = from == 0 ? -EOPNOTSUPP : -errno;
        for (uint32_t i = 0; rc == 0 && i < batch->fm_mapped_extents; i++)
            rc = add_extent(map, &batch->fm_extents[i], size, reached);
    }
    free(batch);
    return rc;
}

static int estimate_holes(struct host_map *map, uint64_t length, uint64_t size)
{
    uint64_t allocated = min_u64((uint64_t)map->status.st_blocks * 512, length);
    int rc = add_span(&map->holes, allocated < length ? 0 : length, size);

    map->holes.bytes = size - allocated;
    return rc;
}

int host_map_read(struct host_map *map, int fd, uint64_t size)
{
    uint64_t reached = 0;
    uint64_t length;
    int rc;

    *map = (struct host_map){.moves = file_moves(fd)};
    if (fstat(fd, &map->status) != 0)
        return -errno;
    length = min_u64((uint64_t)map->status.st_size, size);
    rc = read_extents(map, fd, length, &reached);
    if (rc == -EOPNOTSUPP)
        return estimate_holes(map, length, size);
    return rc ? rc : add_span(&map->holes, reached, size);
}

void host_map_free(struct host_map *map)
{
    free(map->holes.list.items);
    free(map->shared.list.items);
}
