#include "fs/dax/announce.h"

#include "util/macros.h"

#include <string.h>

static void remove_at(struct dax *dax, size_t at)
{
    dax->announced_count--;
    memmove(&dax->announced[at], &dax->announced[at + 1],
            (dax->announced_count - at) * sizeof(dax->announced[0]));
}

static bool take_locked(struct dax *dax, pid_t thread)
{
    for (size_t at = 0; at < dax->announced_count; at++) {
        if (dax->announced[at] == thread) {
            remove_at(dax, at);
            return true;
        }
    }
    return false;
}

bool announce_take(struct dax *dax, pid_t thread)
{
    pthread_mutex_lock(&dax->lock);
    bool taken = take_locked(dax, thread);
    pthread_mutex_unlock(&dax->lock);
    return taken;
}

/* A thread that is killed before its open leaves its entry, so the oldest makes way. */
void dax_announce_open(struct dax *dax, pid_t thread, bool coming)
{
    pthread_mutex_lock(&dax->lock);
    take_locked(dax, thread);
    if (coming && dax->announced_count == ARRAY_COUNT(dax->announced))
        remove_at(dax, 0);
    if (coming)
        dax->announced[dax->announced_count++] = thread;
    pthread_mutex_unlock(&dax->lock);
}
