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
        pthread_cond_signal(&dax->linger_changed);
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

static void *probe_inodes(void *argument)
{
    struct dax *dax = argument;

    pthread_mutex_lock(&dax->lock);
    while (!dax->stopped) {
        const struct dax_inode *first = TAILQ_FIRST(&dax->lingering);

        if (!first)
            pthread_cond_wait(&dax->linger_changed, &dax->lock);
        else if (first->probe_at > clock_now())
            clock_wait_until(&dax->linger_changed, &dax->lock, first->probe_at);
        else
            probe_first(dax, false);
    }
    pthread_mutex_unlock(&dax->lock);
    return NULL;
}

int linger_start(struct dax *dax)
{
    int rc = -pthread_create(&dax->probe_thread, NULL, probe_inodes, dax);

    dax->probing = rc == 0;
    return rc;
}

void linger_finish(struct dax *dax)
{
    pthread_mutex_lock(&dax->lock);
    pthread_cond_signal(&dax->linger_changed);
    pthread_mutex_unlock(&dax->lock);
    if (dax->probing)
        pthread_join(dax->probe_thread, NULL);
    dax->probing = false;

    pthread_mutex_lock(&dax->lock);
    while (!TAILQ_EMPTY(&dax->lingering))
        probe_first(dax, true);
    pthread_mutex_unlock(&dax->lock);
}
