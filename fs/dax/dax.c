#include "fs/dax/dax.h"

#include "fs/dax/control.h"
#include "fs/dax/linger.h"
#include "fs/dax/session.h"
#include "util/clock.h"

#include <errno.h>
#include <stdlib.h>

int dax_create(const struct dax_config *config, struct dax **dax)
{
    struct dax *new = calloc(1, sizeof(*new));

    if (!new)
        return -ENOMEM;
    new->config = *config;
    pthread_mutex_init(&new->lock, NULL);
    clock_cond_init(&new->use_ended);
    clock_cond_init(&new->connection_ended);
    TAILQ_INIT(&new->lingering);

    int rc = linger_start(new);
    if (!rc)
        rc = control_start(new);
    if (rc) {
        dax_stop(new);
        dax_destroy(new);
        return rc;
    }
    *dax = new;
    return 0;
}

void dax_enable_passthrough(struct dax *dax)
{
    dax->passthrough = true;
}

void dax_stop(struct dax *dax)
{
    dax->stopped = true;
    control_stop(dax);
    linger_finish(dax);
}

void dax_destroy(struct dax *dax)
{
    linger_finish(dax);
    pthread_cond_destroy(&dax->connection_ended);
    pthread_cond_destroy(&dax->use_ended);
    pthread_mutex_destroy(&dax->lock);
    free(dax);
}

const struct pagerfs_token *dax_control_name(const struct dax *dax)
{
    return &dax->name;
}

void dax_get_stats(struct dax *dax, struct dax_stats *stats)
{
    pthread_mutex_lock(&dax->lock);
    *stats = dax->stats;
    sessions_count_faults(dax, stats);
    pthread_mutex_unlock(&dax->lock);
}
