/* The definitions that the shim's own hide: the C library's, or those of another preload. */
#ifndef CLIENT_SHIM_NEXT_H
#define CLIENT_SHIM_NEXT_H

/* The shim defines both sizes of each call, and the unchecked and checked forms of open. */
#undef _FILE_OFFSET_BITS
#undef _TIME_BITS
#undef _FORTIFY_SOURCE

#include <dlfcn.h>

#define EXPORTED __attribute__((visibility("default")))

#endif
