/* Monotonic time in nanoseconds, and condition variables that wait by it. Thread-safe. */
#ifndef UTIL_CLOCK_H
#define UTIL_CLOCK_H

#include <pthread.h>
#include <stdint.h>

#define MICROSECOND UINT64_C(1000)
#define MILLISECOND UINT64_C(1000000)
#define SECOND UINT64_C(1000000000)

uint64_t clock_now(void);

/* Initialises a condition variable for clock_wait_until. */
void clock_cond_init(pthread_cond_t *cond);

/* Waits as pthread_cond_wait does. Returns false once `deadline` has passed. */
bool clock_wait_until(pthread_cond_t *cond, pthread_mutex_t *mutex, uint64_t deadline);

#endif
