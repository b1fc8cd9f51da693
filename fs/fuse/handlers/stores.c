#include "fs/fuse/handlers/stores.h"

#include "fs/fuse/channel/loop.h"
#include "fs/fuse/handlers/cache.h"
#include "fs/process/proc.h"
#include "util/log.h"

#include <fcntl.h>
#include <inttypes.h>
#include <stdatomic.h>
#include <string.h>

/* The kernel gives a close only an error that nobody has been given, and now the daemon has. */
static void keep_for_close(struct server *server, uint64_t ino, int rc)
{
    struct handle *handle;

    if (rc == 0)
        return;
    pthread_mutex_lock(&server->handles_lock);
    LIST_FOREACH (handle, &server->handles, link) {
        if (handle->ino == ino && (handle->flags & O_ACCMODE) == O_RDWR)
            handle->close_error = rc;
    }
    pthread_mutex_unlock(&server->handles_lock);
}

static void pull(struct server *server, uint64_t ino)
{
    keep_for_close(server, ino, cache_pull(server, ino));
}

/* The daemon's own threads ask while they open a file for a pull, among other things. */
int stores_getattr(fuse_req_t req, uint64_t ino, struct stat *attr)
{
    struct server *server = server_of(req);
    int rc = fs_getattr(server->fs, ino, attr);

    if (rc || !fs_looks_sparse(attr))
        return rc;
    if (dax_attributes_drift(server->dax, ino))
        rc = fs_search_holes(server->fs, ino);
    else if (dax_kernel_may_store(server->dax, ino) && !proc_is_own_thread(fuse_req_ctx(req)->pid))
        pull(server, ino);
    else
        return 0;

    /* Where a hole cannot be searched, no tool may take the file for empty there. */
    bool searched = rc == 0;

    rc = fs_getattr(server->fs, ino, attr);
    if (rc == 0 && !searched)
        attr->st_blocks = attr->st_size / 512 + 1;
    return rc;
}

void stores_before_setting_time(struct server *server, uint64_t ino)
{
    if (dax_kernel_may_store(server->dax, ino))
        pull(server, ino);
}

static void pull_through(struct server *server, uint64_t ino, int fd)
{
    keep_for_close(server, ino, cache_pull_through(server, ino, fd));
}

int stores_pull_all(struct server *server, int *refused)
{
    struct handle *handle;

    loop_step_aside();

    int rc = own_visit_stored(server, pull_through);

    *refused = 0;
    pthread_mutex_lock(&server->handles_lock);
    LIST_FOREACH (handle, &server->handles, link)
        *refused = atomic_exchange(&handle->refusal, 0) ?: *refused;
    pthread_mutex_unlock(&server->handles_lock);
    return rc;
}

int stores_sync_all(struct server *server)
{
    int pulled = stores_pull_all(server, &(int){});

    return fs_sync(server->fs) ?: pulled;
}

void stores_log_refusal(struct handle *handle, int error)
{
    if (!fs_file_is_transactional(handle->file))
        handle->refusal = error;
    if (!atomic_exchange(&handle->refusal_logged, true))
        log_line(LOG_WARNING, "inode %" PRIu64 ": stores through the page cache were lost: %s",
                 handle->ino, strerror(-error));
}
