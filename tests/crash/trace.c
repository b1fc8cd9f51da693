#include "tests/crash/trace.h"

#include <stdio.h>
#include <stdlib.h>

void *must_have(void *memory)
{
    if (!memory) {
        perror("the simulator itself ran out of memory");
        abort();
    }
    return memory;
}

void trace_add(struct trace *trace, const struct event *event)
{
    if (trace->count == trace->capacity) {
        trace->capacity = 2 * trace->capacity + 16;
        trace->events = must_have(realloc(trace->events, trace->capacity * sizeof(*event)));
    }
    trace->events[trace->count++] = *event;
}

void trace_move(struct trace *to, struct trace *from)
{
    for (size_t i = 0; i < from->count; i++)
        trace_add(to, &from->events[i]);
    from->count = 0;
    trace_clear(from);
}

void trace_clear(struct trace *trace)
{
    for (size_t i = 0; i < trace->count; i++)
        free(trace->events[i].data);
    free(trace->events);
    *trace = (struct trace){0};
}

static bool is_flush(const struct event *event)
{
    return event->kind == EVENT_FLUSH || event->kind == EVENT_FAILED_FLUSH;
}

bool trace_flushed(const struct trace *trace, size_t count, size_t index)
{
    for (size_t i = index; i < count; i++) {
        const struct event *later = &trace->events[i];

        if (later->file == trace->events[index].file && is_flush(later))
            return later->kind == EVENT_FLUSH || i == index;
    }
    return false;
}

bool event_is_barrier(const struct event *event)
{
    return is_flush(event) || event->synchronous;
}
