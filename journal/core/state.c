#include "journal/core/state.h"

#include "util/clock.h"
#include "util/log.h"

int journal_fail(struct journal *journal, int cause, const char *what)
{
    struct error error;
    int healthy = 0;

    if (atomic_compare_exchange_strong(&journal->failure, &healthy, cause)) {
        error_errno(&error, cause, "%s", what);
        log_line(LOG_ERR, "%s; the volume is now read-only", error.text);
    }
    return -EIO;
}

int journal_failure(struct journal *journal)
{
    return journal->failure;
}

struct checkpoint journal_stored_checkpoint(struct journal *journal)
{
    return journal->archived ? journal->archive.anchor.checkpoint
                             : index_checkpoint(journal->rows.index);
}

struct superblock journal_superblock(struct journal *journal)
{
    struct superblock super;

    pthread_mutex_lock(&journal->super_lock);
    super = journal->volume.super;
    pthread_mutex_unlock(&journal->super_lock);
    return super;
}

void count_stall(struct journal *journal, uint64_t start)
{
    counter_add(&journal->counters.stalls, 1);
    counter_raise(&journal->counters.longest_stall_ns, clock_now() - start);
}
