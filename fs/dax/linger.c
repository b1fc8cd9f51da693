#include "fs/dax/linger.h"

#include "fs/dax/inodes.h"
#include "util/clock.h"
#include "util/macros.h"

/* The first probe often fails only because the closing program has not yet left the kernel. */
#define FIRST_INTERVAL (2 * MILLISECOND)
#define LONGEST_INTERVAL SECOND

/* Keeps the queue in order of time. A long wait is the common one, so it searches from the end. */
static void enqueue(struct dax *dax, struct dax_inode *inode, uint64_t interval)
{
    struct dax_inode *before;

    inode->probe_interval = min_u64(interval, LONGEST_INTERVAL);
    inode->probe_at = clock_now() + inode->probe_interval;
    TAILQ_FOREACH_REVERSE (before, &dax->lingering, linger_queue, linger_link) {
        if (before->probe_at <= inode->probe_at)
            break;
    }
    if (before) {
        TAILQ_INSERT_AFTER(&dax->lingering, before, inode, linger_link);
    } else {
        TAILQ_INSERT_HEAD(&dax->lingering, inode, linger_link);
        worker_wake_at(&dax->prober, inode->probe_at);
    }
}

static void end_or_enqueue(struct dax *dax, struct dax_inode *inode, uint64_t interval, bool force)
{
    pthread_mutex_lock(&inode->lock);
    bool settled = mode_try_end(dax, inode, force);
    pthread_mutex_unlock(&inode->lock);
    if (settled)
        return;

    pthread_mutex_lock(&dax->lock);
    if (inode->lingering)
        TAILQ_REMOVE(&dax->lingering, inode, linger_link);
    else
        inode->references++;
    inode->lingering = true;
    enqueue(dax, inode, interval);
    pthread_mutex_unlock(&dax->lock);
}

void linger_or_end(struct dax *dax, struct dax_inode *inode)
{
    end_or_enqueue(dax, inode, FIRST_INTERVAL, false);
}

/* If it cannot end yet, it is in the queue already, or whoever left it last is putting it there. */
void dax_catch_up(struct dax *dax, uint64_t ino)
{
    if (dax->drifting == 0)
        return;

    pthread_mutex_lock(&dax->lock);
    struct dax_inode *inode = inodes_find(dax, ino);
    bool left = inode && inode->drifting && LIST_EMPTY(&inode->opens) && LIST_EMPTY(&inode->uses);
    if (left)
        inode->references++;
    pthread_mutex_unlock(&dax->lock);
    if (!left)
        return;

    pthread_mutex_lock(&inode->lock);
    mode_try_end(dax, inode, false);
    pthread_mutex_unlock(&inode->lock);
    inodes_put(dax, inode);
}

/* Drops the lock meanwhile. */
static void probe_first(struct dax *dax, bool force)
{
    struct dax_inode *inode = TAILQ_FIRST(&dax->lingering);
    uint64_t interval = 2 * inode->probe_interval;

    TAILQ_REMOVE(&dax->lingering, inode, linger_link);
    inode->lingering = false;
    pthread_mutex_unlock(&dax->lock);
    end_or_enqueue(dax, inode, interval, force);
    inodes_put(dax, inode);
    pthread_mutex_lock(&dax->lock);
}

static void probe_due(void *context)
{
    struct dax *dax = context;
    const struct dax_inode *first;

    pthread_mutex_lock(&dax->lock);
    while ((first = TAILQ_FIRST(&dax->lingering)) && first->probe_at <= clock_now() &&
           !dax->stopped)
        probe_first(dax, false);
    if (first && !dax->stopped)
        worker_wake_at(&dax->prober, first->probe_at);
    pthread_mutex_unlock(&dax->lock);
}

int linger_start(struct dax *dax)
{
    return worker_start(&dax->prober, "pagerfs-linger", probe_due, dax);
}

void linger_finish(struct dax *dax)
{
    worker_stop(&dax->prober);
    pthread_mutex_lock(&dax->lock);
    while (!TAILQ_EMPTY(&dax->lingering))
        probe_first(dax, true);
    pthread_mutex_unlock(&dax->lock);
}
