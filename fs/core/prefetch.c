#include "fs/core/prefetch.h"

#include "fs/core/content.h"
#include "fs/core/state.h"
#include "util/macros.h"

#define STEP (PAGER_BATCH_PAGES * FS_PAGE_SIZE)

void prefetcher_init(struct prefetcher *prefetcher)
{
    pthread_mutex_init(&prefetcher->lock, NULL);
    pthread_cond_init(&prefetcher->wake, NULL);
}

void prefetch(struct inode *inode, uint64_t offset, uint64_t end)
{
    struct prefetcher *prefetcher = &inode->fs->prefetcher;
    struct inode *spare;

    if (offset >= end || inode->fs->options.journal.manual)
        return;
    spare = inode_ref(inode);
    pthread_mutex_lock(&prefetcher->lock);
    if (prefetcher->count < PREFETCH_QUEUE) {
        prefetcher->queue[(prefetcher->head + prefetcher->count++) % PREFETCH_QUEUE] =
            (struct prefetch){inode, offset, end};
        pthread_cond_broadcast(&prefetcher->wake);
        spare = NULL;
    }
    pthread_mutex_unlock(&prefetcher->lock);
    inode_put(spare);
}

/* Takes the next step of the first range, with a reference. False when it is time to stop. */
static bool take_step(struct prefetcher *prefetcher, struct prefetch *step)
{
    struct prefetch *first;
    bool found;

    pthread_mutex_lock(&prefetcher->lock);
    while (!prefetcher->count && !prefetcher->stopping)
        pthread_cond_wait(&prefetcher->wake, &prefetcher->lock);
    first = &prefetcher->queue[prefetcher->head];
    found = !prefetcher->stopping;
    if (found) {
        *step = *first;
        step->end = first->offset = min_u64(first->end, first->offset + STEP);
        if (first->offset < first->end) {
            inode_ref(first->inode);
        } else {
            prefetcher->head = (prefetcher->head + 1) % PREFETCH_QUEUE;
            prefetcher->count--;
        }
    }
    pthread_mutex_unlock(&prefetcher->lock);
    return found;
}

static void *prefetcher_main(void *context)
{
    struct prefetch step;

    pthread_setname_np(pthread_self(), "prefetch");
    while (take_step(context, &step)) {
        vmo_hint(content_of(step.inode)->vmo, VMO_PREFETCH, step.offset, step.end - step.offset);
        inode_put(step.inode);
    }
    return NULL;
}

int prefetcher_start(struct prefetcher *prefetcher)
{
    for (; prefetcher->started < PREFETCH_THREADS; prefetcher->started++) {
        int rc = pthread_create(&prefetcher->threads[prefetcher->started], NULL, prefetcher_main,
                                prefetcher);

        if (rc)
            return -rc;
    }
    return 0;
}

/* The references of what is still queued go with the inode cache. */
void prefetcher_stop(struct prefetcher *prefetcher)
{
    pthread_mutex_lock(&prefetcher->lock);
    prefetcher->stopping = true;
    pthread_cond_broadcast(&prefetcher->wake);
    pthread_mutex_unlock(&prefetcher->lock);
    while (prefetcher->started)
        pthread_join(prefetcher->threads[--prefetcher->started], NULL);
}
