/*
 * Group commit: choosing the one thread that commits for all that wait.
 *
 * Threads that sync in a loop fall into two halves that take turns, since those that one commit
 * releases come back just after the next has begun. So after a slow commit the next waits for them,
 * for up to half as long as it took. The wait is at most 5 ms, and a thread that goes on alone has
 * it only once.
 *
 * Every call is thread-safe. The lock is a leaf.
 */
#ifndef JOURNAL_CORE_GROUP_H
#define JOURNAL_CORE_GROUP_H

#include <pthread.h>
#include <stdint.h>

struct group {
    pthread_mutex_t lock;
    pthread_cond_t done;
    uint64_t durable_update;

    bool leading;
    uint64_t leads;     /* how many have begun */
    uint64_t lead_time; /* when the leader began */
    unsigned led;       /* the threads that it began with */

    unsigned arrivals; /* since then, less those that have left */
    unsigned expected; /* arrivals for which the next commit waits... */
    uint64_t patience; /* ...until this time */
};

void group_init(struct group *group);
void group_destroy(struct group *group);

/*
 * Returns false once another thread's commit has covered `update`. Or returns true: the caller must
 * then commit, and call group_end_lead whether or not that worked.
 */
bool group_take_lead(struct group *group, uint64_t update);
void group_end_lead(struct group *group);

/* Notes that every update up to `update` is durable. */
void group_acknowledge(struct group *group, uint64_t update);

#endif
