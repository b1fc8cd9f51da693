/* Loading pages in the background, for read-ahead and for hints. */
#ifndef FS_CORE_PREFETCH_H
#define FS_CORE_PREFETCH_H

#include "fs/core/inode.h"

#define PREFETCH_THREADS 2 /* one verifies while the other waits for the disk */
#define PREFETCH_QUEUE 64

struct prefetch {
    struct inode *inode; /* a reference */
    uint64_t offset;
    uint64_t end;
};

struct prefetcher {
    pthread_mutex_t lock;
    pthread_cond_t wake;
    struct prefetch queue[PREFETCH_QUEUE];
    size_t head;
    size_t count;
    bool stopping;

    size_t started;
    pthread_t threads[PREFETCH_THREADS];
};

void prefetcher_init(struct prefetcher *prefetcher);
int prefetcher_start(struct prefetcher *prefetcher);
void prefetcher_stop(struct prefetcher *prefetcher);

/* Queues a range of a file that is open. It is advice: a full queue drops it. Never waits. */
void prefetch(struct inode *inode, uint64_t offset, uint64_t end);

#endif
