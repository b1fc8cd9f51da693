/* Replaces the allocator's entry points, for LMDB and zlib too, with ones that a fault can fail. */
#include "tests/crash/fault.h"
#include "tests/crash/interpose.h"

#include <errno.h>
#include <stdlib.h>

UNSANITIZED static bool refused(void)
{
    if (!fault_strikes(FAULT_ALLOCATION))
        return false;
    errno = ENOMEM;
    return true;
}

/* NOLINTBEGIN(readability-inconsistent-declaration-parameter-name) */

UNSANITIZED void *malloc(size_t size)
{
    return refused() ? NULL : REPLACED(malloc)(size);
}

UNSANITIZED void *calloc(size_t count, size_t size)
{
    return refused() ? NULL : REPLACED(calloc)(count, size);
}

UNSANITIZED void *realloc(void *memory, size_t size)
{
    return refused() ? NULL : REPLACED(realloc)(memory, size);
}

UNSANITIZED void *aligned_alloc(size_t alignment, size_t size)
{
    return refused() ? NULL : REPLACED(aligned_alloc)(alignment, size);
}

UNSANITIZED int posix_memalign(void **memory, size_t alignment, size_t size)
{
    return refused() ? ENOMEM : REPLACED(posix_memalign)(memory, alignment, size);
}

/* NOLINTEND(readability-inconsistent-declaration-parameter-name) */
