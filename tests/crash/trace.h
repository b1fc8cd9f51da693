/* The writes and flushes that a volume's two files were given, in order. Not thread-safe. */
#ifndef TESTS_CRASH_TRACE_H
#define TESTS_CRASH_TRACE_H

#include <stddef.h>
#include <stdint.h>

enum volume_file {
    LOG_FILE,
    INDEX_FILE,
    VOLUME_FILES,
};

enum event_kind {
    EVENT_WRITE,
    EVENT_RESIZE,       /* to `offset` bytes; `length` is how many that cut off */
    EVENT_FLUSH,        /* makes the file's earlier events durable */
    EVENT_FAILED_FLUSH, /* as on Linux, no later flush does for them what this one did not */
};

struct event {
    enum event_kind kind;
    enum volume_file file;
    uint64_t offset;
    uint64_t length;
    uint8_t *data;    /* of a write; the trace owns it */
    bool synchronous; /* written with O_DSYNC: durable, by itself alone, once the call returns */
};

/* Zeroed, it is empty. */
struct trace {
    struct event *events;
    size_t count;
    size_t capacity;
};

void trace_add(struct trace *trace, const struct event *event);

/* Appends the events of `from`, and leaves it empty. */
void trace_move(struct trace *to, struct trace *from);

void trace_clear(struct trace *trace);

/* Whether a flush among the first `count` events has covered event `index`. */
bool trace_flushed(const struct trace *trace, size_t count, size_t index);

/* Whether the event's call waits for the disk, so that a cut within it is worth trying. */
bool event_is_barrier(const struct event *event);

/* Returns `memory`, and ends the program if that is NULL. */
void *must_have(void *memory);

#endif
