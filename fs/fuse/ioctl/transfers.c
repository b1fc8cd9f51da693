#include "fs/fuse/ioctl/transfers.h"

#include "client/protocol.h"
#include "fs/fuse/channel/loop.h"
#include "fs/fuse/ioctl/snapshots.h"
#include "fs/process/fate.h"
#include "fs/transfer/transfer.h"
#include "util/clock.h"
#include "util/macros.h"

#include <poll.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#define WAIT_MS 200

enum {
    IOCTL_END,
    THREAD_END,
};

struct transfer {
    struct server *server;
    struct pagerfs_ioc_start_transfer request;
    bool receiving;
    int sockets[2];
    pthread_t thread;
    struct watch *client; /* NULL if it cannot be seen */
    _Atomic uint64_t last_call;
    _Atomic bool cancelled;

    bool in_use; /* by an ioctl. These two are under the lock. */
    bool finished;

    /* The thread's own until `finished`. */
    int status;
    struct error error;
    struct transfer_receipt receipt;
};

struct transfers {
    pthread_mutex_t lock;
    pthread_cond_t finished;
    uint64_t last_id;
    bool stopped;
    struct transfer *table[PAGERFS_TRANSFERS_MAX];
};

/* An open directory has no state in the daemon, so its closing cannot say that the client left. */
static bool is_cancelled(struct transfer *transfer)
{
    uint64_t last_call = transfer->last_call;

    if (transfer->client ? watch_is_over(transfer->client)
                         : clock_now() - last_call > PAGERFS_TRANSFER_SILENCE * SECOND)
        transfer->cancelled = true;
    return transfer->cancelled;
}

/* Reads or writes what it can within a short wait. -EAGAIN if that is nothing. */
static ssize_t move(int socket, bool writing, void *bytes, size_t length)
{
    for (bool waited = false;; waited = true) {
        ssize_t moved =
            writing ? send(socket, bytes, length, MSG_NOSIGNAL) : recv(socket, bytes, length, 0);

        if (moved >= 0 || errno != EAGAIN || waited)
            return moved < 0 ? -errno : moved;
        loop_step_aside();
        poll(&(struct pollfd){socket, writing ? POLLOUT : POLLIN, 0}, 1, WAIT_MS);
    }
}

/* ---- A transfer's thread ---- */

static ssize_t move_or_cancel(struct transfer *transfer, void *bytes, size_t length)
{
    ssize_t moved = -EAGAIN;

    while (moved == -EAGAIN && !is_cancelled(transfer))
        moved = move(transfer->sockets[THREAD_END], !transfer->receiving, bytes, length);
    return transfer->cancelled ? -ECANCELED : moved;
}

static ssize_t read_stream(void *context, void *buffer, size_t length)
{
    return move_or_cancel(context, buffer, length);
}

static int write_stream(void *context, const void *bytes, size_t length)
{
    for (size_t done = 0; done < length;) {
        ssize_t moved = move_or_cancel(context, (char *)bytes + done, length - done);

        if (moved < 0)
            return (int)moved;
        done += (size_t)moved;
    }
    return 0;
}

static int run_transfer(struct transfer *transfer)
{
    const struct pagerfs_ioc_start_transfer *request = &transfer->request;
    struct server *server = transfer->server;

    if (!transfer->receiving)
        return transfer_send(server->fs, request->name, request->from[0] ? request->from : NULL,
                             write_stream, transfer, &transfer->error);

    int rc =
        transfer_receive(server->fs, read_stream, transfer, &transfer->receipt, &transfer->error);

    if (rc == 0)
        snapshots_announce(server, transfer->receipt.snapshot.name);
    return rc;
}

static void *transfer_thread(void *context)
{
    struct transfer *transfer = context;
    struct transfers *transfers = transfer->server->transfers;

    transfer->status = run_transfer(transfer);
    shutdown(transfer->sockets[THREAD_END], SHUT_RDWR);
    pthread_mutex_lock(&transfers->lock);
    if (transfer->status == -ECANCELED)
        error_set(&transfer->error, -ECANCELED, "%s",
                  transfers->stopped ? "the volume is being unmounted" : "cancelled");
    transfer->finished = true;
    pthread_cond_broadcast(&transfers->finished);
    pthread_mutex_unlock(&transfers->lock);
    return NULL;
}

/* ---- The table ---- */

static void cancel(struct transfer *transfer)
{
    transfer->cancelled = true;
    shutdown(transfer->sockets[IOCTL_END], SHUT_RDWR);
}

static void transfer_free(struct transfer *transfer)
{
    close(transfer->sockets[IOCTL_END]);
    close(transfer->sockets[THREAD_END]);
    watch_put(transfer->client);
    free(transfer);
}

static void remove_finished(struct transfer **slot)
{
    pthread_join((*slot)->thread, NULL);
    transfer_free(*slot);
    *slot = NULL;
}

/* Returns whether one whose client has left is still taking its work back. */
static bool sweep_locked(struct transfers *transfers)
{
    bool ending = false;

    for (size_t i = 0; i < PAGERFS_TRANSFERS_MAX; i++) {
        struct transfer *transfer = transfers->table[i];

        if (!transfer || transfer->in_use || !is_cancelled(transfer))
            continue;
        cancel(transfer);
        if (transfer->finished)
            remove_finished(&transfers->table[i]);
        else
            ending = true;
    }
    return ending;
}

static void wait_briefly_locked(struct transfers *transfers)
{
    clock_wait_until(&transfers->finished, &transfers->lock, clock_now() + WAIT_MS * MILLISECOND);
}

/* An id of 0 finds a free slot. */
static struct transfer **find_locked(struct transfers *transfers, uint64_t id)
{
    for (size_t i = 0; i < PAGERFS_TRANSFERS_MAX; i++) {
        if ((transfers->table[i] ? transfers->table[i]->request.id : 0) == id)
            return &transfers->table[i];
    }
    return NULL;
}

static int add_locked(struct transfers *transfers, struct transfer *transfer, uint64_t *id)
{
    /* A receive that follows a killed one must not find that in its way. */
    if (!transfers->stopped && sweep_locked(transfers)) {
        wait_briefly_locked(transfers);
        return -EAGAIN;
    }

    struct transfer **slot = find_locked(transfers, 0);

    if (transfers->stopped || !slot)
        return transfers->stopped ? -ENOTCONN : -EMFILE;
    *id = transfer->request.id = ++transfers->last_id;

    int rc = -pthread_create(&transfer->thread, NULL, transfer_thread, transfer);

    if (rc == 0)
        *slot = transfer;
    return rc == -EAGAIN ? -ENOMEM : rc;
}

/* Keeps a transfer in the table, and other ioctls away from it, until `in_use` is cleared. */
static int use_locked(struct transfers *transfers, uint64_t id, struct transfer ***found)
{
    struct transfer **slot = id ? find_locked(transfers, id) : NULL;

    if (!slot || (*slot)->in_use)
        return slot ? -EBUSY : -ETIMEDOUT;
    (*slot)->in_use = true;
    (*slot)->last_call = clock_now();
    *found = slot;
    return 0;
}

struct transfers *transfers_create(void)
{
    struct transfers *transfers = calloc(1, sizeof(*transfers));

    if (!transfers)
        return NULL;
    pthread_mutex_init(&transfers->lock, NULL);
    clock_cond_init(&transfers->finished);
    return transfers;
}

void transfers_stop(struct transfers *transfers)
{
    pthread_mutex_lock(&transfers->lock);
    transfers->stopped = true;
    for (size_t i = 0; i < PAGERFS_TRANSFERS_MAX; i++) {
        if (transfers->table[i])
            cancel(transfers->table[i]);
        while (transfers->table[i] && !transfers->table[i]->finished)
            pthread_cond_wait(&transfers->finished, &transfers->lock);
    }
    pthread_mutex_unlock(&transfers->lock);
}

void transfers_destroy(struct transfers *transfers)
{
    if (!transfers)
        return;
    for (size_t i = 0; i < PAGERFS_TRANSFERS_MAX; i++) {
        if (transfers->table[i])
            remove_finished(&transfers->table[i]);
    }
    pthread_cond_destroy(&transfers->finished);
    pthread_mutex_destroy(&transfers->lock);
    free(transfers);
}

/* ---- Requests ---- */

static int start(struct ioctl_call *call, bool receiving)
{
    struct pagerfs_ioc_start_transfer *request = call->data;
    struct transfers *transfers = call->server->transfers;

    if (request->flags || !memchr(request->name, 0, sizeof(request->name)) ||
        !memchr(request->from, 0, sizeof(request->from)))
        return -EINVAL;

    struct transfer *transfer = malloc(sizeof(*transfer));

    if (!transfer)
        return -ENOMEM;
    *transfer = (struct transfer){
        .server = call->server,
        .request = *request,
        .receiving = receiving,
        .sockets = {-1, -1},
        .client = watch_get(proc_process_of(fuse_req_ctx(call->req)->pid, 0)),
        .last_call = clock_now(),
    };

    int rc = socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0, transfer->sockets);

    if (rc) {
        rc = -errno;
    } else {
        pthread_mutex_lock(&transfers->lock);
        rc = add_locked(transfers, transfer, &request->id);
        pthread_mutex_unlock(&transfers->lock);
    }
    if (rc)
        transfer_free(transfer);
    return rc;
}

int transfers_start_send(struct ioctl_call *call)
{
    return start(call, false);
}

int transfers_start_receive(struct ioctl_call *call)
{
    return start(call, true);
}

static void carry(const struct transfer *transfer, struct pagerfs_ioc_carry *piece)
{
    bool empty = piece->length == 0;
    ssize_t moved =
        empty ? 0
              : move(transfer->sockets[IOCTL_END], transfer->receiving, piece->data, piece->length);

    piece->length = moved > 0 ? (uint32_t)moved : 0;
    if (!empty && moved <= 0 && moved != -EAGAIN)
        piece->flags |= PAGERFS_CARRY_OVER;
}

int transfers_carry(struct ioctl_call *call)
{
    struct pagerfs_ioc_carry *piece = call->data;
    struct transfers *transfers = call->server->transfers;
    struct transfer **slot;

    if (piece->flags || piece->length > sizeof(piece->data))
        return -EINVAL;
    pthread_mutex_lock(&transfers->lock);

    int rc = use_locked(transfers, piece->id, &slot);

    pthread_mutex_unlock(&transfers->lock);
    if (rc)
        return rc;
    carry(*slot, piece);
    pthread_mutex_lock(&transfers->lock);
    if ((*slot)->receiving && (*slot)->finished)
        piece->flags |= PAGERFS_CARRY_OVER;
    (*slot)->in_use = false;
    pthread_mutex_unlock(&transfers->lock);
    return 0;
}

static void describe(const struct transfer *transfer, struct pagerfs_ioc_end_transfer *reply)
{
    const struct transfer_receipt *receipt = &transfer->receipt;

    *reply = (struct pagerfs_ioc_end_transfer){
        .id = reply->id,
        .stream_bytes = receipt->stream_bytes,
        .pages_written = receipt->pages_written,
        .pages_shared = receipt->pages_shared,
        .snapshot.status = transfer->status,
    };
    memcpy(reply->base, receipt->base, sizeof(reply->base));
    snapshots_describe(&reply->snapshot, &receipt->snapshot);
    if (transfer->status)
        snprintf(reply->snapshot.message, sizeof(reply->snapshot.message), "%s",
                 transfer->error.text);
}

static int end_locked(struct transfers *transfers, struct transfer **slot,
                      struct pagerfs_ioc_end_transfer *request)
{
    struct transfer *transfer = *slot;

    if (request->flags & PAGERFS_TRANSFER_CANCEL)
        cancel(transfer);
    shutdown(transfer->sockets[IOCTL_END], SHUT_WR);
    if (!transfer->finished)
        wait_briefly_locked(transfers);
    transfer->in_use = false;
    if (!transfer->finished)
        return -EAGAIN;
    describe(transfer, request);
    remove_finished(slot);
    return 0;
}

int transfers_end(struct ioctl_call *call)
{
    struct pagerfs_ioc_end_transfer *request = call->data;
    struct transfers *transfers = call->server->transfers;
    struct transfer **slot;

    if (request->flags & ~(uint64_t)PAGERFS_TRANSFER_CANCEL)
        return -EINVAL;
    loop_step_aside();
    pthread_mutex_lock(&transfers->lock);

    int rc = use_locked(transfers, request->id, &slot);

    if (rc == 0)
        rc = end_locked(transfers, slot, request);
    pthread_mutex_unlock(&transfers->lock);
    return rc;
}
