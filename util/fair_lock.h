/* A lock whose readers, however many keep coming, cannot hold off a writer. None may take it twice.
 */
#ifndef UTIL_FAIR_LOCK_H
#define UTIL_FAIR_LOCK_H

#include <pthread.h>

static inline void fair_rwlock_init(pthread_rwlock_t *lock)
{
    pthread_rwlockattr_t attributes;

    pthread_rwlockattr_init(&attributes);
    pthread_rwlockattr_setkind_np(&attributes, PTHREAD_RWLOCK_PREFER_WRITER_NONRECURSIVE_NP);
    pthread_rwlock_init(lock, &attributes);
    pthread_rwlockattr_destroy(&attributes);
}

#endif
