/* mprotect and mremap, for ranges that touch the table. Each returns 0 or a negative errno. */
#ifndef CLIENT_SHIM_RESHAPE_H
#define CLIENT_SHIM_RESHAPE_H

#include <stddef.h>
#include <stdint.h>

int reshape_protect(uintptr_t start, size_t length, int protection);

/* Records MADV_DONTFORK or MADV_DOFORK. */
int reshape_inheritance(uintptr_t start, uintptr_t end, bool forked);

struct remap {
    uintptr_t from;
    size_t old_length; /* both are whole pages */
    size_t length;
    int flags;
    uintptr_t to; /* the target of MREMAP_FIXED, and then the result */
};

int reshape_remap(struct remap *remap);

#endif
