#include "fs/dax/dax.h"

#include "fs/dax/control.h"
#include "fs/dax/linger.h"
#include "fs/dax/session.h"
#include "util/clock.h"

#include <errno.h>
#include <stdlib.h>

int dax_create(const struct dax_config *config, struct dax **created)
{
    struct dax *dax = calloc(1, sizeof(*dax));

    if (!dax)
        return -ENOMEM;
    dax->config = *config;
    pthread_mutex_init(&dax->lock, NULL);
    clock_cond_init(&dax->use_ended);
    clock_cond_init(&dax->connection_ended);
    clock_cond_init(&dax->linger_changed);
    TAILQ_INIT(&dax->lingering);

    int rc = linger_start(dax);
    if (!rc)
        rc = control_start(dax);
    if (rc) {
        dax_stop(dax);
        dax_destroy(dax);
        return rc;
    }
    *created = dax;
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
    pthread_cond_destroy(&dax->linger_changed);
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
