/*
 * Linked into a copy of the command, with LMDB, to show both a machine whose pages have
 * $HOST_PAGE_SIZE bytes. As there, lengths are rounded up, and an unaligned address is refused. The
 * kernel would say EINVAL, which a caller can overlook, so this aborts instead.
 */
#include "util/macros.h"

#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

/* NOLINTBEGIN(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp) */
typeof(getpagesize) __wrap_getpagesize;
typeof(sysconf) __wrap_sysconf, __real_sysconf;
typeof(mmap) __wrap_mmap, __real_mmap;
typeof(munmap) __wrap_munmap, __real_munmap;
typeof(madvise) __wrap_madvise, __real_madvise;

static size_t page_size;

__attribute__((constructor)) static void read_page_size(void)
{
    const char *text = getenv("HOST_PAGE_SIZE");

    page_size = max_u64(text ? strtoul(text, NULL, 10) : 0, (size_t)__real_sysconf(_SC_PAGESIZE));
}

static void require_aligned(const char *call, uintptr_t value)
{
    if (value % page_size == 0)
        return;
    fprintf(stderr, "%s: %#zx is not a multiple of %zu\n", call, (size_t)value, page_size);
    abort();
}

int __wrap_getpagesize(void)
{
    return (int)page_size;
}

long __wrap_sysconf(int name)
{
    if (name == _SC_PHYS_PAGES)
        return __real_sysconf(name) / ((long)page_size / __real_sysconf(_SC_PAGESIZE));
    return name == _SC_PAGESIZE ? (long)page_size : __real_sysconf(name);
}

/* Takes an aligned range of addresses. */
static void *find_room(size_t length)
{
    char *room = __real_mmap(NULL, length + page_size, PROT_NONE,
                             MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    if (room == MAP_FAILED)
        return room;

    size_t lead = align_up((uintptr_t)room, page_size) - (uintptr_t)room;
    if (lead)
        __real_munmap(room, lead);
    __real_munmap(room + lead + length, page_size - lead);
    return room + lead;
}

void *__wrap_mmap(void *address, size_t length, int protection, int flags, int fd, off_t offset)
{
    length = align_up(length, page_size);
    if (!(flags & MAP_FIXED) && (address = find_room(length)) == MAP_FAILED)
        return MAP_FAILED;
    require_aligned("mmap", (uintptr_t)address | (uintptr_t)offset);
    return __real_mmap(address, length, protection, flags | MAP_FIXED, fd, offset);
}

int __wrap_munmap(void *address, size_t length)
{
    require_aligned("munmap", (uintptr_t)address);
    return __real_munmap(address, align_up(length, page_size));
}

int __wrap_madvise(void *address, size_t length, int advice)
{
    require_aligned("madvise", (uintptr_t)address);
    return __real_madvise(address, align_up(length, page_size), advice);
}
/* NOLINTEND(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp) */
