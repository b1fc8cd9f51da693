/* A stamp is a uint32_t that fills a range of a file, so that each change can be told by its bytes.
 */
#ifndef TESTS_OWNERS_STAMP_H
#define TESTS_OWNERS_STAMP_H

#include <stddef.h>
#include <stdint.h>
#include <string.h>

#define STAMP_MIXED UINT32_MAX /* no one stamp fills the range */

/* Lengths are in bytes, and are multiples of four. */
static inline void stamp_fill(uint32_t *words, size_t length, uint32_t stamp)
{
    for (size_t i = 0; i < length / sizeof(*words); i++)
        words[i] = stamp;
}

static inline int64_t stamp_of(const uint32_t *words, size_t length)
{
    return memcmp(words, words + 1, length - sizeof(*words)) == 0 ? words[0] : STAMP_MIXED;
}

#endif
