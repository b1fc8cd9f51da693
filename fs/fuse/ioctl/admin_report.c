/* Carries the reports of fs/inspect/ to the program that asked for them. */
#include "client/protocol.h"
#include "fs/fuse/ioctl/admin.h"
#include "fs/inspect/inspect.h"
#include "util/clock.h"
#include "util/macros.h"

#include <errno.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>

#define STREAMS_MAX 16
#define WAIT_NS (200 * MILLISECOND)
#define UNSEEN_READER_NS (30 * SECOND)

static_assert(INSPECT_SUPER == PAGERFS_VIEW_SUPER && INSPECT_TRACE == PAGERFS_VIEW_TRACE &&
                  INSPECT_SNAPSHOT_DIFF == PAGERFS_VIEW_SNAPSHOT_DIFF,
              "a topic has the same number on both sides");

struct stream {
    struct server *server;
    uint64_t id;
    pthread_t thread;
    struct inspect_request request;
    char path[PAGERFS_PATH_SIZE];
    struct error error; /* the thread's own until `finished` */

    pid_t reader; /* 0 if it is outside our pid namespace */
    uint64_t last_read;
    bool stopping;  /* the reader wants what there is, and no more */
    bool abandoned; /* nobody will read again */
    bool finished;
    int status;
    size_t length;
    char buffer[PAGERFS_REPORT_DATA_SIZE];
};

struct admin {
    pthread_mutex_t lock;
    pthread_cond_t changed;
    uint64_t last_id;
    struct stream *streams[STREAMS_MAX];
};

/* An open directory has no state in the daemon, so its closing cannot say that the reader left. */
static bool reader_has_left(struct stream *stream)
{
    if (stream->reader ? kill(stream->reader, 0) != 0 && errno == ESRCH
                       : clock_now() - stream->last_read > UNSEEN_READER_NS)
        stream->abandoned = true;
    return stream->abandoned;
}

/* ---- The report's thread ---- */

static ssize_t write_stream(void *context, const char *bytes, size_t length)
{
    struct stream *stream = context;
    struct admin *admin = stream->server->admin;
    size_t done = 0;

    pthread_mutex_lock(&admin->lock);
    while (done < length && !reader_has_left(stream)) {
        size_t piece = min_u64(length - done, sizeof(stream->buffer) - stream->length);

        memcpy(stream->buffer + stream->length, bytes + done, piece);
        stream->length += piece;
        done += piece;
        if (piece > 0)
            pthread_cond_broadcast(&admin->changed);
        else
            clock_wait_until(&admin->changed, &admin->lock, clock_now() + WAIT_NS);
    }
    pthread_mutex_unlock(&admin->lock);
    return (ssize_t)done;
}

static bool is_stopped(void *context)
{
    struct stream *stream = context;
    struct admin *admin = stream->server->admin;
    bool stopped;

    pthread_mutex_lock(&admin->lock);
    stopped = stream->stopping || reader_has_left(stream);
    pthread_mutex_unlock(&admin->lock);
    return stopped;
}

static void describe_mapping(void *context, uint64_t ino, struct inspect_mapping *mapping)
{
    const struct stream *stream = context;

    dax_describe(stream->server->dax, ino, &mapping->way, &mapping->why);
}

static void *write_report(void *context)
{
    struct stream *stream = context;
    struct admin *admin = stream->server->admin;
    FILE *out = fopencookie(stream, "w", (cookie_io_functions_t){.write = write_stream});
    int status = out ? inspect_report(stream->server->fs, &stream->request, out, &stream->error)
                     : error_errno(&stream->error, -ENOMEM, "starting the report");

    if (out)
        fclose(out);
    pthread_mutex_lock(&admin->lock);
    stream->status = status;
    stream->finished = true;
    pthread_cond_broadcast(&admin->changed);
    pthread_mutex_unlock(&admin->lock);
    return NULL;
}

/* ---- The table. All of this runs under the lock. ---- */

static void remove_finished(struct stream **slot)
{
    pthread_join((*slot)->thread, NULL);
    free(*slot);
    *slot = NULL;
}

static struct stream **find_stream(struct admin *admin, uint64_t id)
{
    for (size_t i = 0; i < STREAMS_MAX; i++) {
        if (admin->streams[i] && admin->streams[i]->id == id)
            return &admin->streams[i];
    }
    return NULL;
}

/* The pager has room for one tracer. -EAGAIN if that is about to be free. */
static int find_room(struct admin *admin, enum inspect_topic topic, struct stream ***room)
{
    int rc = -EMFILE;

    for (size_t i = 0; i < STREAMS_MAX; i++) {
        struct stream *other = admin->streams[i];
        bool left = other && reader_has_left(other);

        if (left && other->finished)
            remove_finished(&admin->streams[i]);
        else if (other && topic == INSPECT_TRACE && other->request.topic == topic &&
                 !other->finished)
            return left ? -EAGAIN : -EBUSY;
        if (!admin->streams[i]) {
            *room = &admin->streams[i];
            rc = 0;
        }
    }
    return rc;
}

static int add_stream(struct admin *admin, struct stream *stream, uint64_t *id)
{
    struct stream **slot = NULL;
    int rc;

    while ((rc = find_room(admin, stream->request.topic, &slot)) == -EAGAIN)
        clock_wait_until(&admin->changed, &admin->lock, clock_now() + WAIT_NS);
    if (rc == 0)
        rc = -pthread_create(&stream->thread, NULL, write_report, stream);
    if (rc)
        return rc;
    *id = stream->id = ++admin->last_id;
    *slot = stream;
    return 0;
}

static void take_output(struct stream **slot, struct pagerfs_ioc_read_report *reply)
{
    struct stream *stream = *slot;

    reply->flags = 0;
    reply->status = 0;
    reply->length = stream->length;
    memcpy(reply->data, stream->buffer, stream->length);
    stream->length = 0;
    if (reply->length > 0 || !stream->finished)
        return;
    reply->flags = PAGERFS_REPORT_END;
    reply->status = stream->status;
    reply->length = stream->status ? stpcpy(reply->data, stream->error.text) - reply->data : 0;
    remove_finished(slot);
}

static int read_stream(struct admin *admin, pid_t reader, struct pagerfs_ioc_read_report *reply)
{
    uint64_t deadline = clock_now() + WAIT_NS;
    struct stream **slot;

    for (bool may_wait = true; (slot = find_stream(admin, reply->id)) && !(*slot)->abandoned;) {
        struct stream *stream = *slot;

        stream->reader = reader;
        stream->last_read = clock_now();
        stream->stopping = stream->stopping || (reply->flags & PAGERFS_REPORT_STOP);
        if (stream->length > 0 || stream->finished || !may_wait) {
            take_output(slot, reply);
            pthread_cond_broadcast(&admin->changed);
            return 0;
        }
        may_wait = clock_wait_until(&admin->changed, &admin->lock, deadline);
    }
    return -ETIMEDOUT;
}

/* ---- Requests ---- */

static void fill_request(struct stream *stream, uint64_t top,
                         const struct pagerfs_ioc_start_report *start)
{
    memcpy(stream->path, start->path, sizeof(stream->path) - 1);
    stream->request = (struct inspect_request){
        .topic = start->view,
        .style = {.color = start->flags & PAGERFS_REPORT_COLOR,
                  .unicode = start->flags & PAGERFS_REPORT_UNICODE,
                  .columns = start->columns},
        .json = start->flags & PAGERFS_REPORT_JSON,
        .top = top,
        .path = stream->path,
        .limit = start->limit,
        .context = stream,
        .stopped = is_stopped,
        .describe_mapping = describe_mapping,
    };
}

int admin_start_report(struct ioctl_call *call)
{
    const uint32_t known = PAGERFS_REPORT_JSON | PAGERFS_REPORT_COLOR | PAGERFS_REPORT_UNICODE;
    struct pagerfs_ioc_start_report *start = call->data;
    struct admin *admin = call->server->admin;
    struct stream *stream;
    int rc;

    if (start->view >= INSPECT_TOPICS || (start->flags & ~known))
        return -EINVAL;
    stream = calloc(1, sizeof(*stream));
    if (!stream)
        return -ENOMEM;
    stream->server = call->server;
    stream->reader = fuse_req_ctx(call->req)->pid;
    stream->last_read = clock_now();
    fill_request(stream, call->ino, start);
    pthread_mutex_lock(&admin->lock);
    rc = add_stream(admin, stream, &start->id);
    pthread_mutex_unlock(&admin->lock);
    if (rc)
        free(stream);
    return rc;
}

int admin_read_report(struct ioctl_call *call)
{
    struct admin *admin = call->server->admin;
    int rc;

    pthread_mutex_lock(&admin->lock);
    rc = read_stream(admin, fuse_req_ctx(call->req)->pid, call->data);
    pthread_mutex_unlock(&admin->lock);
    return rc;
}

int admin_create(struct server *server)
{
    server->admin = calloc(1, sizeof(*server->admin));
    if (!server->admin)
        return -ENOMEM;
    pthread_mutex_init(&server->admin->lock, NULL);
    clock_cond_init(&server->admin->changed);
    return 0;
}

void admin_destroy(struct server *server)
{
    struct admin *admin = server->admin;

    if (!admin)
        return;
    pthread_mutex_lock(&admin->lock);
    for (size_t i = 0; i < STREAMS_MAX; i++) {
        if (!admin->streams[i])
            continue;
        admin->streams[i]->abandoned = true;
        pthread_cond_broadcast(&admin->changed);
        while (!admin->streams[i]->finished)
            pthread_cond_wait(&admin->changed, &admin->lock);
        remove_finished(&admin->streams[i]);
    }
    pthread_mutex_unlock(&admin->lock);
    pthread_cond_destroy(&admin->changed);
    pthread_mutex_destroy(&admin->lock);
    free(admin);
    server->admin = NULL;
}
