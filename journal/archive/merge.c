/*
 * Merging a trail's runs into one order. Storing them one after another would rewrite much of the
 * tree for each, since a checkpoint's changes lie all over it.
 */
#include "journal/archive/trail.h"

#include <errno.h>

#define PASS_MEMORY (32 * MIB) /* for a frame of each run */

/* A run of frames, of which one is in memory. */
struct source {
    size_t step; /* the next to load. Of two changes to a key, that of the later step counts. */
    size_t end;
    uint8_t *bytes;
    struct run_reader reader;
};

struct merge {
    struct trail *trail;
    ARRAY(struct source) sources;
    struct source **heap; /* those with a change left; the one to take next is first */
    size_t heap_count;
    uint64_t done;
    uint8_t value[JOURNAL_VALUE_MAX];
};

static int load(struct merge *merge, struct source *source)
{
    const uint8_t *run;
    size_t length;
    int rc = trail_read(merge->trail, &merge->trail->steps.items[source->step++], &run, &length);

    if (rc)
        return rc;
    free(source->bytes);
    source->bytes = malloc(length + 1);
    if (!source->bytes)
        return -ENOMEM;
    run_start(&source->reader, memcpy(source->bytes, run, length), length);
    merge->done += length;
    return 0;
}

/* Reads the source's next change. Returns 1, or 0 at its end. */
static int advance(struct merge *merge, struct source *source)
{
    int rc = source->bytes ? run_next(&source->reader) : 0;

    while (rc == 0 && source->step < source->end) {
        rc = load(merge, source);
        if (rc == 0)
            rc = run_next(&source->reader);
    }
    return rc;
}

static bool goes_before(const struct source *a, const struct source *b)
{
    int order = key_order(&a->reader.change.key, &b->reader.change.key);

    return order ? order < 0 : a->step > b->step;
}

static void sift_down(struct merge *merge, size_t place)
{
    struct source **heap = merge->heap;

    for (size_t child; (child = 2 * place + 1) < merge->heap_count; place = child) {
        struct source *parent = heap[place];

        if (child + 1 < merge->heap_count && goes_before(heap[child + 1], heap[child]))
            child++;
        if (!goes_before(heap[child], parent))
            return;
        heap[place] = heap[child];
        heap[child] = parent;
    }
}

/* Makes sources of the runs from `*step` on, as many as memory allows, and moves past them. */
static int gather_sources(struct merge *merge, size_t *step)
{
    const struct trail *trail = merge->trail;

    for (uint64_t memory = 0; *step < trail->steps.count && memory < PASS_MEMORY;) {
        struct source *source = ARRAY_ADD(&merge->sources);
        uint64_t largest = 0;

        if (!source)
            return -ENOMEM;
        source->step = *step;
        do
            largest = max_u64(largest, trail->steps.items[(*step)++].bytes);
        while (*step < trail->steps.count && trail->steps.items[*step].goes_on);
        source->end = *step;
        memory += sizeof(*source) + largest;
    }
    return 0;
}

static int make_heap(struct merge *merge)
{
    merge->heap = calloc(merge->sources.count + 1, sizeof(struct source *));
    if (!merge->heap)
        return -ENOMEM;
    for (size_t i = 0; i < merge->sources.count; i++) {
        int rc = advance(merge, &merge->sources.items[i]);

        if (rc < 0)
            return rc;
        if (rc)
            merge->heap[merge->heap_count++] = &merge->sources.items[i];
    }
    for (size_t i = merge->heap_count / 2; i-- > 0;)
        sift_down(merge, i);
    return 0;
}

static int visit_change(struct merge *merge, const struct run_change *stored, trail_visitor *visit,
                        void *context)
{
    struct journal_change change = {stored->key.bytes, stored->key.length,
                                    stored->stored ? merge->value : NULL, stored->length};

    if (change.key_length == 0 || change.key[0] <= OWN_CHECKPOINT ||
        (change.value && run_value(stored, merge->value, sizeof(merge->value))))
        return -EBADMSG;
    return visit(context, &change, merge->done);
}

static int drain_heap(struct merge *merge, trail_visitor *visit, void *context)
{
    struct journal_key last = {0};

    while (merge->heap_count) {
        const struct run_change *change = &merge->heap[0]->reader.change;
        int order = key_order(&change->key, &last);
        int rc = order < 0 ? -EBADMSG : 0;

        if (order > 0) {
            rc = visit_change(merge, change, visit, context);
            last.length = change->key.length;
            memcpy(last.bytes, change->key.bytes, last.length);
        }
        if (rc == 0)
            rc = advance(merge, merge->heap[0]);
        if (rc < 0)
            return rc;
        if (rc == 0)
            merge->heap[0] = merge->heap[--merge->heap_count];
        sift_down(merge, 0);
    }
    return 0;
}

static void end_pass(struct merge *merge)
{
    for (size_t i = 0; i < merge->sources.count; i++)
        free(merge->sources.items[i].bytes);
    merge->sources.count = 0;
    free(merge->heap);
    merge->heap = NULL;
    merge->heap_count = 0;
}

int trail_merge(struct trail *trail, trail_visitor *visit, void *context)
{
    struct merge *merge = calloc(1, sizeof(*merge));
    int rc = 0;

    if (!merge)
        return -ENOMEM;
    merge->trail = trail;
    for (size_t step = 0; rc == 0 && step < trail->steps.count;) {
        rc = gather_sources(merge, &step);
        if (rc == 0)
            rc = make_heap(merge);
        if (rc == 0)
            rc = drain_heap(merge, visit, context);
        end_pass(merge);
    }
    free(merge->sources.items);
    free(merge);
    return rc;
}
