#include "client/shim/reshape.h"

#include "client/direct.h"
#include "client/kernel.h"
#include "client/lock.h"

#define REMAP_FLAGS (MREMAP_MAYMOVE | MREMAP_FIXED | MREMAP_DONTUNMAP)

static int prepare_stores(uintptr_t start, uintptr_t end)
{
    FOR_EACH_REGION (region, start, end) {
        if (region->kind != REGION_DIRECT || region->storable)
            continue;
        if (!(region->open_flags & PAGERFS_OPEN_WRITABLE))
            return -EACCES;
        int rc = direct_allow_stores(region);
        if (rc)
            return rc;
    }
    return 0;
}

static int protect(uintptr_t start, uintptr_t end, int protection)
{
    int rc = protection & PROT_WRITE ? prepare_stores(start, end) : 0;
    if (!rc)
        rc = KERNEL(mprotect, start, end - start, (long)protection);
    if (rc)
        return rc;

    FOR_EACH_REGION (region, start, end) {
        region->protection = protection;
    }
    return 0;
}

int reshape_protect(uintptr_t start, size_t length, int protection)
{
    uintptr_t end = start + whole_pages(length);
    int rc = -ENOMEM;

    client_lock();
    if (table_has_room()) {
        table_split(start, end);
        rc = protect(start, end, protection);
        table_join(start, end);
    }
    client_unlock();
    return rc;
}

int reshape_inheritance(uintptr_t start, uintptr_t end, bool forked)
{
    client_lock();
    bool fits = table_has_room();
    if (fits) {
        table_split(start, end);
        FOR_EACH_REGION (region, start, end) {
            region->not_forked = !forked;
        }
        table_join(start, end);
    }
    client_unlock();
    return fits ? 0 : -ENOMEM;
}

/* ---- mremap ---- */

/* A region that maps `length` bytes at `start`, from the place in the file that `source` has. */
static struct region moved(const struct region *region, uintptr_t source, uintptr_t start,
                           size_t length)
{
    struct region copy = *region;

    copy.offset += source - region->start;
    copy.start = start;
    copy.end = start + length;
    return copy;
}

static int remap_by_kernel(struct remap *remap, const struct region *source)
{
    uintptr_t tether = source ? source->tether : 0;

    int rc = kernel_mremap(remap->from, remap->old_length, remap->length, remap->flags, &remap->to);
    if (rc)
        return rc;
    if (remap->old_length && !(remap->flags & MREMAP_DONTUNMAP))
        direct_forget(remap->from, remap->from + remap->old_length, tether);
    direct_forget(remap->to, remap->to + remap->length, tether);
    if (source) {
        struct region region = moved(source, remap->from, remap->to, remap->length);
        table_insert(&region);
    }
    return 0;
}

static int unmap(uintptr_t start, uintptr_t end)
{
    int rc = start < end ? KERNEL(munmap, start, end - start) : 0;
    if (!rc && start < end)
        direct_forget(start, end, 0);
    return rc;
}

static int check_remap(const struct remap *remap)
{
    bool may_move = remap->flags & MREMAP_MAYMOVE;

    if (remap->length == 0 || (remap->flags & ~REMAP_FLAGS) || (remap->flags && !may_move))
        return -EINVAL;
    if ((remap->flags & MREMAP_DONTUNMAP) && remap->old_length != remap->length)
        return -EINVAL;
    if ((remap->flags & MREMAP_FIXED) && remap->to < remap->from + remap->old_length &&
        remap->from < remap->to + remap->length)
        return -EINVAL;
    return 0;
}

static bool is_one_mapping(const struct region *first, uintptr_t end)
{
    for (uintptr_t reached = first->end; reached < end;) {
        const struct region *next = table_find(reached);
        if (!next || next->tether != first->tether || next->protection != first->protection ||
            next->offset != first->offset + (next->start - first->start))
            return false;
        reached = next->end;
    }
    return true;
}

/* The kernel stops trapping a mapping that moves, so a new one is made and the old one unmapped. */
static int move_direct(struct remap *remap, const struct region *source)
{
    bool fixed = remap->flags & MREMAP_FIXED;
    struct region region = moved(source, remap->from, fixed ? remap->to : 0, remap->length);

    int rc = direct_map(&region, fixed ? MAP_FIXED : 0, -1);
    if (rc)
        return rc;
    remap->to = region.start;
    if (!(remap->flags & MREMAP_DONTUNMAP))
        unmap(remap->from, remap->from + remap->old_length);
    return 0;
}

static int remap_direct(struct remap *remap, const struct region *source)
{
    uintptr_t old_end = remap->from + remap->old_length;
    bool must_move = remap->flags & (MREMAP_FIXED | MREMAP_DONTUNMAP);

    int rc = check_remap(remap);
    if (rc)
        return rc;
    if (!must_move && remap->length <= remap->old_length) {
        remap->to = remap->from;
        return unmap(remap->from + remap->length, old_end);
    }
    if (!is_one_mapping(source, old_end))
        return -EFAULT;
    if (must_move)
        return move_direct(remap, source);

    struct region tail = moved(source, old_end, old_end, remap->length - remap->old_length);
    remap->to = remap->from;
    if (direct_map(&tail, MAP_FIXED_NOREPLACE, -1) == 0)
        return 0;
    return remap->flags & MREMAP_MAYMOVE ? move_direct(remap, source) : -ENOMEM;
}

int reshape_remap(struct remap *remap)
{
    int rc;

    client_lock();
    const struct region *found = table_find(remap->from);
    struct region source = found ? *found : (struct region){0};
    if (!table_has_room())
        rc = -ENOMEM;
    else if (source.kind == REGION_DIRECT)
        rc = remap_direct(remap, &source);
    else
        rc = remap_by_kernel(remap, found ? &source : NULL);
    client_unlock();
    return rc;
}
