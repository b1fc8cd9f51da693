#include "fs/fuse/handlers/commit.h"

#include "client/protocol.h"

#include <errno.h>
#include <stdlib.h>
#include <sys/random.h>

#define HANDOVERS_MAX 1024 /* on one descriptor at once */

static_assert(PAGERFS_COMMIT_FILES_MAX <= FS_SYNC_FILES_MAX, "the protocol promises too much");

/* The files that a commit's vouchers stand for, each held. */
struct members {
    size_t count;
    uint64_t vouchers[PAGERFS_COMMIT_FILES_MAX];
    struct fs_file *files[PAGERFS_COMMIT_FILES_MAX];
};

static int give_voucher(struct handle *handle)
{
    while (handle->voucher == 0) {
        if (getrandom(&handle->voucher, sizeof(handle->voucher), 0) < 0 && errno != EINTR)
            return -errno;
    }
    return 0;
}

static int add_handover(struct handle *handle, pid_t thread)
{
    if (handle->handover_count == HANDOVERS_MAX)
        return -EAGAIN;
    pid_t *threads = reallocarray(handle->handovers, handle->handover_count + 1, sizeof(pid_t));
    if (!threads)
        return -ENOMEM;
    threads[handle->handover_count++] = thread;
    handle->handovers = threads;
    return 0;
}

int commit_begin_handover(struct ioctl_call *call)
{
    struct handle *handle = call->handle;

    pthread_mutex_lock(&call->server->handles_lock);
    int rc = give_voucher(handle);
    if (rc == 0)
        rc = add_handover(handle, fuse_req_ctx(call->req)->pid);
    *(uint64_t *)call->data = handle->voucher;
    pthread_mutex_unlock(&call->server->handles_lock);
    return rc;
}

bool commit_end_handover(fuse_req_t req, struct handle *handle)
{
    struct server *server = server_of(req);
    bool found = false;

    pthread_mutex_lock(&server->handles_lock);
    for (size_t i = 0; i < handle->handover_count && !found; i++) {
        found = handle->handovers[i] == fuse_req_ctx(req)->pid;
        if (found)
            handle->handovers[i] = handle->handovers[--handle->handover_count];
    }
    pthread_mutex_unlock(&server->handles_lock);
    return found;
}

int commit_cancel_handover(struct ioctl_call *call)
{
    commit_end_handover(call->req, call->handle);
    return 0;
}

/* The file that a voucher stands for, held; or NULL. */
static struct fs_file *redeem(struct server *server, uint64_t voucher)
{
    struct fs_file *file = NULL;
    struct handle *handle;

    if (voucher == 0) /* what a handle has until it is asked for one */
        return NULL;
    pthread_mutex_lock(&server->handles_lock);
    LIST_FOREACH (handle, &server->handles, link) {
        if (handle->voucher == voucher) {
            file = fs_file_ref(handle->file);
            break;
        }
    }
    pthread_mutex_unlock(&server->handles_lock);
    return file;
}

static int find_member(struct server *server, struct members *members, uint64_t voucher,
                       struct fs_file **file)
{
    for (size_t i = 0; i < members->count; i++) {
        if (members->vouchers[i] == voucher) {
            *file = members->files[i];
            return 0;
        }
    }
    if (members->count == PAGERFS_COMMIT_FILES_MAX)
        return -E2BIG;
    *file = redeem(server, voucher);
    if (!*file)
        return -EXDEV;
    members->vouchers[members->count] = voucher;
    members->files[members->count++] = *file;
    return 0;
}

int commit_spans(struct ioctl_call *call)
{
    const struct pagerfs_ioc_commit *commit = call->data;
    struct fs_span spans[PAGERFS_COMMIT_RANGES_MAX];
    struct members members = {0};
    int rc = 0;

    if (commit->count > PAGERFS_COMMIT_RANGES_MAX)
        return -E2BIG;
    for (size_t i = 0; i < commit->count && rc == 0; i++) {
        spans[i].offset = commit->spans[i].range.offset;
        spans[i].length = commit->spans[i].range.length;
        rc = find_member(call->server, &members, commit->spans[i].voucher, &spans[i].file);
    }
    if (rc == 0 && commit->count > 0)
        rc = fs_sync_spans(spans, commit->count);
    for (size_t i = 0; i < members.count; i++)
        fs_file_close(members.files[i]);
    return rc;
}
