#include "journal/core/group.h"

#include "util/clock.h"
#include "util/invariant.h"
#include "util/macros.h"

#define SLOW_COMMIT MILLISECOND /* after a quicker one, waiting costs more than it saves */
#define PATIENCE_MAX (5 * MILLISECOND)

void group_init(struct group *group)
{
    pthread_mutex_init(&group->lock, NULL);
    clock_cond_init(&group->done);
}

void group_destroy(struct group *group)
{
    pthread_mutex_destroy(&group->lock);
    pthread_cond_destroy(&group->done);
}

/* The last of the expected threads leads, so that nobody need be woken for it. */
static bool await_turn(struct group *group, uint64_t update)
{
    while (group->durable_update < update) {
        if (group->leading)
            pthread_cond_wait(&group->done, &group->lock);
        else if (group->arrivals < group->expected && clock_now() < group->patience)
            clock_wait_until(&group->done, &group->lock, group->patience);
        else
            return true;
    }
    return false;
}

static void begin_lead(struct group *group)
{
    group->leading = true;
    group->leads++;
    group->lead_time = clock_now();
    group->led = group->arrivals;
    group->arrivals = 0;
}

bool group_take_lead(struct group *group, uint64_t update)
{
    uint64_t leads;
    bool lead;

    pthread_mutex_lock(&group->lock);
    leads = group->leads;
    group->arrivals++;
    lead = await_turn(group, update);
    if (lead)
        begin_lead(group);
    else if (group->leads == leads)
        group->arrivals--;
    pthread_mutex_unlock(&group->lock);
    return lead;
}

void group_end_lead(struct group *group)
{
    uint64_t now = clock_now();
    uint64_t took;

    pthread_mutex_lock(&group->lock);
    INVARIANT(group->leading);
    took = now - group->lead_time;
    group->leading = false;
    group->expected = group->led + group->arrivals;
    group->patience = took < SLOW_COMMIT ? 0 : now + min_u64(took / 2, PATIENCE_MAX);
    pthread_mutex_unlock(&group->lock);
    pthread_cond_broadcast(&group->done);
}

void group_acknowledge(struct group *group, uint64_t update)
{
    pthread_mutex_lock(&group->lock);
    group->durable_update = max_u64(group->durable_update, update);
    pthread_mutex_unlock(&group->lock);
}
