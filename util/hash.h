/* XXH3, through the entry points that pick a vector unit at run time where the library has them. */
#ifndef UTIL_HASH_H
#define UTIL_HASH_H

#include <xxhash.h>
#ifdef HAVE_XXH_DISPATCH
#include <xxh_x86dispatch.h>
#endif

#endif
