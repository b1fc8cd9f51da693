/* Statistics that any thread may change, with no lock. They order no other memory. */
#ifndef UTIL_COUNTER_H
#define UTIL_COUNTER_H

#include <stdint.h>

static inline void counter_add(uint64_t *counter, uint64_t amount)
{
    __atomic_fetch_add(counter, amount, __ATOMIC_RELAXED);
}

static inline void counter_raise(uint64_t *counter, uint64_t value)
{
    uint64_t old = __atomic_load_n(counter, __ATOMIC_RELAXED);

    while (old < value && !__atomic_compare_exchange_n(counter, &old, value, true, __ATOMIC_RELAXED,
                                                       __ATOMIC_RELAXED))
        continue;
}

#endif
