/* The kernel's random numbers, fetched many at a time: each create and each open needs one. */
#ifndef FS_CORE_RANDOM_H
#define FS_CORE_RANDOM_H

#include <stdint.h>

/* Returns 0 or a negative errno. Thread-safe; a forked child does not repeat its parent's. */
int random_draw(uint64_t *number);

#endif
