/*
 * The live report on the pager's requests and replies.
 *
 * The pager calls the tracer under its locks, so that only copies the event into a batch, or counts
 * it as dropped if the batch is full. The report's own thread swaps batches and does the rest.
 */
#include "fs/inspect/names.h"
#include "fs/inspect/report.h"
#include "fs/inspect/walk.h"
#include "util/clock.h"
#include "util/escape.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define BATCH_EVENTS 16384
#define PAUSE_MICROSECONDS 20000

struct timed_event {
    uint64_t time;
    struct pager_event event;
};

struct batch {
    size_t count;
    uint64_t dropped; /* after these */
    struct timed_event events[BATCH_EVENTS];
};

struct trace {
    struct report *report;
    struct names names;
    uint64_t start;
    uint64_t only; /* the inode to trace, or 0 for all */

    pthread_mutex_t lock; /* a leaf */
    struct batch *filling;
    struct batch batches[2];
};

static void record(void *context, const struct pager_event *event)
{
    struct trace *trace = context;
    struct batch *batch;

    if (trace->only && event->key != trace->only)
        return;
    pthread_mutex_lock(&trace->lock);
    batch = trace->filling;
    if (batch->count < BATCH_EVENTS)
        batch->events[batch->count++] = (struct timed_event){clock_now() - trace->start, *event};
    else
        batch->dropped++;
    pthread_mutex_unlock(&trace->lock);
}

static const char *status_name(int status)
{
    return status < 0 ? strerrorname_np(-status) : NULL;
}

static void list_event(struct json *json, const struct timed_event *timed, const char *path)
{
    const struct pager_event *event = &timed->event;

    json_begin_object(json, NULL);
    json_uint(json, "time_ns", timed->time);
    json_string(json, "event", event->name);
    json_bool(json, "request", event->is_request);
    json_uint(json, "inode", event->key);
    json_string(json, "path", path);
    json_uint(json, "offset", event->offset);
    json_uint(json, "length", event->length);
    json_string(json, "error", status_name(event->status));
    json_end_object(json);
}

static void print_event(struct report *report, const struct timed_event *timed, const char *path)
{
    const struct pager_event *event = &timed->event;
    const char *status = status_name(event->status);
    char text[32];

    fprintf(report->out, "%10.6f ", (double)timed->time / SECOND);
    snprintf(text, sizeof(text), "%s %-16s", event->is_request ? "->" : "<-", event->name);
    report_print(report, event->is_request ? COLOR_YELLOW : COLOR_GREEN, text);
    if (event->offset + event->length >= PAGER_MAX_SIZE)
        fprintf(report->out, " %12" PRIu64 " %10s  ", event->offset, "to the end");
    else
        fprintf(report->out, " %12" PRIu64 " %10" PRIu64 "  ", event->offset, event->length);
    if (path)
        escape_print(report->out, path);
    else
        fprintf(report->out, "<inode %" PRIu64 ">", event->key);
    if (status) {
        fputs("  ", report->out);
        report_print(report, COLOR_RED, status);
    }
    fputc('\n', report->out);
}

static void show_dropped(struct report *report, uint64_t dropped)
{
    if (!report->json) {
        fprintf(report->out, "(%" PRIu64 " events were dropped here)\n", dropped);
        return;
    }
    json_begin_object(report->json, NULL);
    json_string(report->json, "event", "DROPPED");
    json_uint(report->json, "count", dropped);
    json_end_object(report->json);
}

/* Returns how many events it showed. */
static size_t show_batch(struct trace *trace)
{
    struct report *report = trace->report;
    struct batch *batch = trace->filling;
    struct batch *other = &trace->batches[batch == &trace->batches[0]];

    other->count = 0;
    other->dropped = 0;
    pthread_mutex_lock(&trace->lock);
    trace->filling = other;
    pthread_mutex_unlock(&trace->lock);

    names_begin(&trace->names);
    for (size_t i = 0; i < batch->count; i++)
        names_want(&trace->names, batch->events[i].event.key);
    names_search(&trace->names);
    for (size_t i = 0; i < batch->count; i++) {
        const char *path = names_get(&trace->names, batch->events[i].event.key);

        if (report->json)
            list_event(report->json, &batch->events[i], path);
        else
            print_event(report, &batch->events[i], path);
    }
    if (batch->dropped)
        show_dropped(report, batch->dropped);
    fflush(report->out);
    return batch->count;
}

/* The first line tells a reader that nothing from now on is missed. */
static void show_start(struct report *report)
{
    if (report->json) {
        json_begin_object(report->json, NULL);
        json_string(report->json, "event", "START");
        json_end_object(report->json);
    } else {
        report_print(report, COLOR_BOLD,
                     "   seconds    event                  offset     length  file");
        fputc('\n', report->out);
    }
}

static void run_trace(struct trace *trace)
{
    struct pager *pager = fs_pager(trace->report->fs);

    pager_set_tracer(pager, record, trace);
    show_start(trace->report);
    while (!report_interrupted(trace->report)) {
        if (show_batch(trace) < BATCH_EVENTS / 4)
            usleep(PAUSE_MICROSECONDS);
    }
    pager_set_tracer(pager, NULL, NULL);
    show_batch(trace);
}

int report_trace(struct report *report)
{
    const struct inspect_request *request = report->request;
    struct trace *trace;
    uint64_t ino;
    int rc = walk_resolve(report->fs, request->top, request->path, &ino);

    if (rc)
        return error_errno(report->error, rc, "%s", request->path);
    trace = calloc(1, sizeof(*trace));
    if (!trace)
        return error_errno(report->error, -ENOMEM, "trace");
    trace->report = report;
    trace->names = (struct names){.fs = report->fs, .top = request->top};
    trace->start = clock_now();
    trace->only = ino == request->top ? 0 : ino;
    trace->filling = &trace->batches[0];
    pthread_mutex_init(&trace->lock, NULL);
    run_trace(trace);
    pthread_mutex_destroy(&trace->lock);
    names_clear(&trace->names);
    free(trace);
    return 0;
}
