/*
 * The shim's mmap and its kin. A call that concerns no mapping of ours goes straight on, with no
 * lock taken, nothing allocated and errno untouched, so an allocator may make it at any time.
 */
#include "client/shim/next.h"

#include "client/kernel.h"
#include "client/lock.h"
#include "client/mapping.h"
#include "client/pagerfs.h"
#include "client/shim/reshape.h"

#include <stdarg.h>

/* dlsym may allocate, so these stay NULL until the constructor has run. */
static struct {
    typeof(mmap64) *mmap64;
    typeof(munmap) *munmap;
    typeof(mremap) *mremap;
    typeof(mprotect) *mprotect;
    typeof(msync) *msync;
    typeof(madvise) *madvise;
} next;

__attribute__((constructor)) static void find_next(void)
{
    int saved = errno;

    next.mmap64 = dlsym(RTLD_NEXT, "mmap64");
    next.munmap = dlsym(RTLD_NEXT, "munmap");
    next.mremap = dlsym(RTLD_NEXT, "mremap");
    next.mprotect = dlsym(RTLD_NEXT, "mprotect");
    next.msync = dlsym(RTLD_NEXT, "msync");
    next.madvise = dlsym(RTLD_NEXT, "madvise");
    errno = saved;
}

#define PASS_ON(name, ...)                                                                         \
    (next.name ? next.name(__VA_ARGS__) : (int)syscall(SYS_##name, __VA_ARGS__))

static uintptr_t end_of(const void *address, size_t length)
{
    return (uintptr_t)address + whole_pages(length);
}

/* A range that is empty, unaligned or wraps around is the kernel's to refuse. */
static bool is_ours(const void *address, size_t length)
{
    uintptr_t start = (uintptr_t)address;
    uintptr_t end = end_of(address, length);

    return start % page_size() == 0 && start < end && table_overlaps(start, end) &&
           client_may_lock();
}

static int finish(int rc, int saved_errno)
{
    errno = rc ? -rc : saved_errno;
    return rc ? -1 : 0;
}

static void *finish_at(int rc, uintptr_t address, int saved_errno)
{
    return finish(rc, saved_errno) ? MAP_FAILED : as_pointer(address);
}

/* ---- mmap ---- */

/*
 * Private mappings are left to the kernel, and so are those through the page cache, except that
 * msync of an atomic file needs help.
 */
static bool is_wanted(const struct mapping_request *request, struct region *file)
{
    const unsigned atomic_writer = PAGERFS_OPEN_ATOMIC | PAGERFS_OPEN_WRITABLE;
    int type = request->flags & MAP_TYPE;

    if (type != MAP_SHARED && (type != MAP_SHARED_VALIDATE || (request->flags & MAP_SYNC)))
        return false;
    if ((request->flags & (MAP_ANONYMOUS | MAP_HUGETLB | MAP_GROWSDOWN)) || !client_may_lock())
        return false;
    mapping_describe(request->fd, file);
    return file->kind == REGION_DIRECT || (file->open_flags & atomic_writer) == atomic_writer;
}

static int map_file(struct mapping_request *request, const struct region *file)
{
    int flags = request->flags;

    int rc = mapping_map(request, file, false);
    if (rc)
        return rc == -ENOTCONN ? -EIO : rc;
    if (flags & MAP_POPULATE)
        mapping_advise(request->address, request->address + whole_pages(request->length),
                       PAGERFS_ADVICE_PREFETCH);
    if (flags & MAP_LOCKED)
        KERNEL(mlock, request->address, request->length);
    return 0;
}

static int pass_mmap_on(struct mapping_request *request)
{
    if (!next.mmap64)
        return kernel_mmap(&request->address, request->length, request->protection, request->flags,
                           request->fd, request->offset);

    void *map = next.mmap64(as_pointer(request->address), request->length, request->protection,
                            request->flags, request->fd, (off64_t)request->offset);
    if (map == MAP_FAILED)
        return -errno;
    request->address = (uintptr_t)map;
    return 0;
}

EXPORTED void *mmap64(void *addr, size_t len, int prot, int flags, int fd, off64_t offset)
{
    struct mapping_request request = {(uintptr_t)addr, len, prot, flags, fd, (uint64_t)offset};
    struct region file;
    int saved = errno;
    int rc;

    if (is_wanted(&request, &file))
        rc = map_file(&request, &file);
    else if ((flags & MAP_FIXED) && is_ours(addr, len))
        rc = mapping_map_over(&request);
    else
        rc = pass_mmap_on(&request);
    if (rc == -ENODEV && (flags & MAP_TYPE) == MAP_PRIVATE && client_may_lock())
        rc = mapping_map_refused(&request);
    return finish_at(rc, request.address, saved);
}

EXPORTED void *mmap(void *addr, size_t len, int prot, int flags, int fd, off_t offset)
{
    return mmap64(addr, len, prot, flags, fd, offset);
}

EXPORTED int munmap(void *addr, size_t len)
{
    int saved = errno;

    if (!is_ours(addr, len))
        return PASS_ON(munmap, addr, len);
    return finish(mapping_unmap((uintptr_t)addr, len), saved);
}

EXPORTED int mprotect(void *addr, size_t len, int prot)
{
    int saved = errno;

    if (!is_ours(addr, len))
        return PASS_ON(mprotect, addr, len, prot);
    return finish(reshape_protect((uintptr_t)addr, len, prot), saved);
}

EXPORTED void *mremap(void *addr, size_t old_len, size_t new_len, int flags, ...)
{
    void *target = NULL;
    int saved = errno;
    va_list rest;

    va_start(rest, flags);
    if (flags & (MREMAP_FIXED | MREMAP_DONTUNMAP))
        target = va_arg(rest, void *);
    va_end(rest);

    struct remap remap = {(uintptr_t)addr, whole_pages(old_len), whole_pages(new_len), flags,
                          (uintptr_t)target};
    int rc;
    if (is_ours(addr, old_len ? old_len : 1) ||
        ((flags & MREMAP_FIXED) && is_ours(target, new_len)))
        rc = (uintptr_t)addr % page_size() ? -EINVAL : reshape_remap(&remap);
    else if (next.mremap)
        return next.mremap(addr, old_len, new_len, flags, target);
    else
        rc = kernel_mremap(remap.from, old_len, new_len, flags, &remap.to);
    return finish_at(rc, remap.to, saved);
}

/* ---- msync and madvise ---- */

EXPORTED int msync(void *addr, size_t len, int flags)
{
    int saved = errno;

    if ((flags & (MS_SYNC | MS_ASYNC)) != MS_SYNC || !is_ours(addr, len))
        return PASS_ON(msync, addr, len, flags);

    /* Without MS_SYNC the kernel only checks the arguments. */
    int rc = KERNEL(msync, addr, len, flags & ~MS_SYNC);
    if (!rc)
        rc = mapping_sync((uintptr_t)addr, end_of(addr, len));
    return finish(rc, saved);
}

static int advise_direct(const struct region *piece, int advice)
{
    switch (advice) {
    case MADV_WILLNEED:
        return mapping_advise(piece->start, piece->end, PAGERFS_ADVICE_PREFETCH);
    case MADV_DONTNEED:
    case MADV_DONTNEED_LOCKED:
    case MADV_COLD:
    case MADV_PAGEOUT:
        return mapping_advise(piece->start, piece->end, PAGERFS_ADVICE_DONT_NEED);
    case PAGERFS_MADV_ALWAYS_NEED:
        return mapping_advise(piece->start, piece->end, PAGERFS_ADVICE_ALWAYS_NEED);
    case MADV_DONTFORK:
    case MADV_DOFORK:
        return reshape_inheritance(piece->start, piece->end, advice == MADV_DOFORK);
    case MADV_HUGEPAGE: /* pages are trapped one by one */
        return 0;
    case MADV_REMOVE: /* it would punch the memfd behind the daemon's back */
        return -EOPNOTSUPP;
    default:
        return KERNEL(madvise, piece->start, region_length(piece), advice);
    }
}

static int advise_piece(const struct region *piece, int advice)
{
    if (piece->kind == REGION_DIRECT)
        return advise_direct(piece, advice);

    int rc = KERNEL(madvise, piece->start, region_length(piece), advice);
    if (!rc && (advice == MADV_DONTFORK || advice == MADV_DOFORK))
        rc = reshape_inheritance(piece->start, piece->end, advice == MADV_DOFORK);
    return rc;
}

EXPORTED int madvise(void *addr, size_t len, int advice)
{
    int saved = errno;

    if (!is_ours(addr, len))
        return PASS_ON(madvise, addr, len, advice);
    return finish(mapping_visit((uintptr_t)addr, end_of(addr, len), advise_piece, advice), saved);
}

/*
 * POSIX_MADV_DONTNEED must lose nothing, so for other memory it does nothing, as in the C library.
 */
EXPORTED int posix_madvise(void *addr, size_t len, int advice)
{
    int saved = errno;
    int rc = 0;

    if (advice != POSIX_MADV_DONTNEED)
        rc = madvise(addr, len, advice) ? errno : 0;
    else if (is_ours(addr, len))
        rc = -mapping_advise((uintptr_t)addr, end_of(addr, len), PAGERFS_ADVICE_DONT_NEED);
    errno = saved;
    return rc;
}
