#include "fs/fuse/channel/barrier.h"

#include "util/clock.h"
#include "util/log.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define SYNCFS_MINOR 45 /* the protocol of Linux 6.18 */

/*
 * One of the daemon's own threads may be the last to let go of a detached mount. It is then the one
 * that waits, and the volume cannot close before it has its answer.
 */
#define CLOSE_PATIENCE (10 * SECOND)

struct unmounter {
    int device; /* outlives the session's descriptor */
    uint64_t unique;
    pthread_t thread;
    pthread_mutex_t lock; /* a leaf */
    pthread_cond_t changed;
    bool released;
};

static void answer(int device, uint64_t unique, int rc)
{
    struct fuse_out_header reply = {sizeof(reply), rc == -EBADMSG ? -EIO : rc, unique};

    if (write(device, &reply, sizeof(reply)) < 0 && errno != ENOENT && errno != ENODEV)
        log_line(LOG_ERR, "cannot answer the kernel: %s", strerror(errno));
}

void barrier_check_kernel(const struct server *server, unsigned protocol_minor)
{
    if (server->options.blkdev && protocol_minor < SYNCFS_MINOR)
        log_line(LOG_WARNING, "before Linux 6.18, blkdev makes umount wait, but not sync or "
                              "syncfs; use `pagerfs sync`");
}

void barrier_sync(struct server *server, uint64_t unique)
{
    answer(server->device, unique, server->sync_all(server));
}

static void *answer_when_released(void *context)
{
    struct unmounter *unmounter = context;
    uint64_t deadline = clock_now() + CLOSE_PATIENCE;

    pthread_mutex_lock(&unmounter->lock);
    while (!unmounter->released &&
           clock_wait_until(&unmounter->changed, &unmounter->lock, deadline))
        continue;
    pthread_mutex_unlock(&unmounter->lock);
    answer(unmounter->device, unmounter->unique, 0);
    return NULL;
}

static void free_unmounter(struct unmounter *unmounter)
{
    if (unmounter->device >= 0)
        close(unmounter->device);
    pthread_cond_destroy(&unmounter->changed);
    pthread_mutex_destroy(&unmounter->lock);
    free(unmounter);
}

static struct unmounter *keep_waiting(int device, uint64_t unique)
{
    struct unmounter *unmounter = calloc(1, sizeof(*unmounter));

    if (!unmounter)
        return NULL;
    unmounter->device = fcntl(device, F_DUPFD_CLOEXEC, 0);
    unmounter->unique = unique;
    pthread_mutex_init(&unmounter->lock, NULL);
    clock_cond_init(&unmounter->changed);
    if (unmounter->device >= 0 &&
        pthread_create(&unmounter->thread, NULL, answer_when_released, unmounter) == 0)
        return unmounter;
    free_unmounter(unmounter);
    return NULL;
}

/* The kernel takes no error from DESTROY. fs_close meets the same one, and that is reported. */
void barrier_destroy(struct server *server, uint64_t unique)
{
    fs_sync(server->fs);
    server->unmounter = keep_waiting(server->device, unique);
    if (!server->unmounter)
        answer(server->device, unique, 0);
    server_stop(server);
}

void unmounter_release(struct unmounter *unmounter)
{
    if (!unmounter)
        return;
    pthread_mutex_lock(&unmounter->lock);
    unmounter->released = true;
    pthread_cond_signal(&unmounter->changed);
    pthread_mutex_unlock(&unmounter->lock);
    pthread_join(unmounter->thread, NULL);
    free_unmounter(unmounter);
}
