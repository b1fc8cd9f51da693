#include "fs/transaction/hub.h"

#include "fs/core/state.h"
#include "util/clock.h"

#include <errno.h>

int transactions_create(struct fs *fs)
{
    struct hub *hub = calloc(1, sizeof(*hub));

    if (!hub)
        return -ENOMEM;
    pthread_mutex_init(&hub->lock, NULL);
    TAILQ_INIT(&hub->places);
    TAILQ_INIT(&hub->owing);
    fs->hub = hub;
    return 0;
}

void transactions_destroy(struct fs *fs)
{
    struct hub *hub = fs->hub;

    if (!hub)
        return;
    for (struct transaction *transaction; (transaction = TAILQ_FIRST(&hub->owing));) {
        TAILQ_REMOVE(&hub->owing, transaction, owing_link);
        hub_put(transaction);
    }
    pthread_mutex_destroy(&hub->lock);
    free(hub);
}

void fs_set_kernel(struct fs *fs, const struct fs_kernel *kernel)
{
    fs->hub->kernel = kernel ? *kernel : (struct fs_kernel){0};
}

static struct transaction *create_locked(struct hub *hub, struct content *content)
{
    struct transaction *transaction = malloc(sizeof(*transaction));

    if (!transaction)
        return NULL;
    *transaction = (struct transaction){.hub = hub, .content = content};
    transaction->guarded = content->transactional || content->size_doubtful;

    /* Changes that outlast every open are those that an abort failed to undo. */
    if (content->changed) {
        transaction->state = TRANSACTION_OWNERLESS;
        ranges_add(&transaction->unlisted, 0, PAGER_MAX_SIZE);
    }
    clock_cond_init(&transaction->changed);
    content->transaction = transaction;
    return transaction;
}

struct transaction *hub_get(struct content *content, bool create)
{
    struct hub *hub = content->inode->fs->hub;

    pthread_mutex_lock(&hub->lock);

    struct transaction *transaction = content->transaction;

    if (!transaction && create)
        transaction = create_locked(hub, content);

    bool first = transaction && transaction->references++ == 0;

    pthread_mutex_unlock(&hub->lock);
    if (first)
        inode_ref(content->inode);
    return transaction;
}

static void destroy(struct transaction *transaction)
{
    for (size_t i = 0; i < transaction->writers.count; i++)
        watch_put(transaction->writers.items[i].watch);
    for (size_t i = 0; i < transaction->beginners.count; i++)
        watch_put(transaction->beginners.items[i]);
    for (size_t i = 0; i < transaction->guests.count; i++)
        watch_put(transaction->guests.items[i].watch);
    watch_put(transaction->watch);
    free(transaction->guests.items);
    free(transaction->writers.items);
    free(transaction->beginners.items);
    ranges_clear(&transaction->unlisted);
    ranges_clear(&transaction->stale);
    pthread_cond_destroy(&transaction->changed);
    inode_put(transaction->content->inode);
    free(transaction);
}

void hub_put(struct transaction *transaction)
{
    struct hub *hub = transaction->hub;

    pthread_mutex_lock(&hub->lock);

    bool last = --transaction->references == 0;

    if (last)
        transaction->content->transaction = NULL;
    pthread_mutex_unlock(&hub->lock);
    if (last)
        destroy(transaction);
}

struct transaction *hub_find(struct fs *fs, uint64_t ino)
{
    struct inode *inode = inode_find(fs, ino);
    struct content *content = inode ? content_of(inode) : NULL;
    struct transaction *transaction = content ? hub_get(content, false) : NULL;

    inode_put(inode);
    if (!transaction || transaction->guarded)
        return transaction;
    hub_put(transaction);
    return NULL;
}

void hub_wake_locked(struct transaction *transaction)
{
    transaction->turns++;
    pthread_cond_broadcast(&transaction->changed);
}

bool hub_owes_purge(struct transaction *transaction)
{
    pthread_mutex_lock(&transaction->hub->lock);

    bool owed = transaction->purge_owed;

    pthread_mutex_unlock(&transaction->hub->lock);
    return owed;
}

void hub_step_aside(struct hub *hub)
{
    if (hub->kernel.step_aside)
        hub->kernel.step_aside(hub->kernel.context);
}
