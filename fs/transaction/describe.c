/* What the reports say of transactions. */
#include "fs/core/state.h"
#include "fs/transaction/hub.h"
#include "fs/transaction/queue.h"
#include "fs/transaction/undo.h"
#include "util/clock.h"

#include <stdio.h>

void fs_get_transaction_stats(struct fs *fs, struct fs_transaction_stats *stats)
{
    struct hub *hub = fs->hub;

    *stats = (struct fs_transaction_stats){
        .begun = hub->counters.begun,
        .committed = hub->counters.committed,
        .discarded = hub->counters.discarded,
        .dropped_at_close = hub->counters.dropped_at_close,
        .aborted = hub->counters.aborted,
        .refused_commits = hub->counters.refused_commits,
    };
    pthread_mutex_lock(&hub->lock);
    stats->waiting = hub->place_count;
    pthread_mutex_unlock(&hub->lock);
}

static uint64_t changed_bytes(struct transaction *transaction)
{
    uint64_t size = align_up(vmo_stream_size(transaction->content->vmo), FS_PAGE_SIZE);
    struct ranges changes = {0};
    struct range range;
    uint64_t bytes = 0;

    undo_list_changes(transaction, &changes);
    for (size_t i = 0; ranges_get(&changes, i, &range); i++)
        bytes += min_u64(range.end, size) - min_u64(range.start, size);
    ranges_clear(&changes);
    return bytes;
}

static void describe_open(struct transaction *transaction, struct fs_transaction_info *info)
{
    static const char *const states[] = {
        [TRANSACTION_OPEN] = "open",
        [TRANSACTION_SPOILED] = "spoiled",
        [TRANSACTION_OWNERLESS] = "orphaned",
    };
    static const char *const ways[] = {
        [OWNER_NONE] = "",       [OWNER_STORES] = "flag", [OWNER_WRITER] = "flag",
        [OWNER_BEGUN] = "begin", [OWNER_COMMAND] = "txn",
    };

    info->state = states[transaction->state];
    info->begun_by = ways[transaction->owner.kind];
    info->owner = transaction->owner.process;
    snprintf(info->owner_name, sizeof(info->owner_name), "%s",
             transaction->watch ? watch_name(transaction->watch) : "");
    info->age_ns = clock_now() - transaction->since;
    info->size = changed_bytes(transaction);
}

void fs_describe_transaction(struct fs *fs, uint64_t ino, struct fs_transaction_info *info)
{
    struct transaction *transaction = hub_find(fs, ino);

    *info = (struct fs_transaction_info){.state = NULL};
    if (!transaction)
        return;
    pthread_rwlock_rdlock(&transaction->content->change);
    if (transaction->state != TRANSACTION_IDLE)
        describe_open(transaction, info);
    pthread_rwlock_unlock(&transaction->content->change);
    queue_describe(transaction, info);
    hub_put(transaction);
}
