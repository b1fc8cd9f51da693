/*
 * Hashes. XXH3 comes through the entry points that pick a vector unit at run time, where the
 * library has them.
 */
#ifndef UTIL_HASH_H
#define UTIL_HASH_H

#include <stdint.h>
#include <xxhash.h>
#ifdef HAVE_XXH_DISPATCH
#include <xxh_x86dispatch.h>
#endif

/* For a table in memory that is keyed by number. It costs much less than uthash's own function. */
static inline unsigned hash_number(uint64_t number)
{
    return (unsigned)(number * UINT64_C(0x9e3779b97f4a7c15) >> 32);
}

#endif
