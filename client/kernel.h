/*
 * System calls made directly. The C library's own would come back into the shim, or into whatever
 * else has replaced them, and many are cancellation points. Each returns a negative errno on
 * failure, and may change errno.
 */
#ifndef CLIENT_KERNEL_H
#define CLIENT_KERNEL_H

#include <errno.h>
#include <stdint.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

static inline int kernel_result(long result)
{
    return result == -1 ? -errno : (int)result;
}

/* For calls whose results fit an int. */
#define KERNEL(name, ...) kernel_result(syscall(SYS_##name, __VA_ARGS__))

static inline int kernel_address(long result, uintptr_t *address)
{
    if (result == -1)
        return -errno;
    *address = (uintptr_t)result;
    return 0;
}

/* `address` is the hint, and then the result. */
static inline int kernel_mmap(uintptr_t *address, size_t length, long protection, long flags,
                              long fd, uint64_t offset)
{
#ifdef SYS_mmap2
    if (offset % 4096 != 0 || offset / 4096 > UINT32_MAX)
        return -EINVAL;
    long result =
        syscall(SYS_mmap2, *address, length, protection, flags, fd, (long)(offset / 4096));
#else
    long result = syscall(SYS_mmap, *address, length, protection, flags, fd, offset);
#endif
    return kernel_address(result, address);
}

/* `to` is the target of MREMAP_FIXED, and then the result. */
static inline int kernel_mremap(uintptr_t from, size_t old_length, size_t length, long flags,
                                uintptr_t *to)
{
    return kernel_address(syscall(SYS_mremap, from, old_length, length, flags, *to), to);
}

static inline void *as_pointer(uintptr_t address)
{
    return (void *)address; /* NOLINT(performance-no-int-to-ptr) */
}

static inline size_t page_size(void)
{
    return (size_t)getpagesize();
}

/* Rounds up to a page. The result is 0 if that overflows. */
static inline size_t whole_pages(size_t length)
{
    return (length + page_size() - 1) & ~(page_size() - 1);
}

#endif
