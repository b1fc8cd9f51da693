/* Finding the records that the log still holds, in whatever segments they lie. */
#include "journal/core/state.h"
#include "journal/log/walk.h"
#include "util/array.h"

#include <stdlib.h>

/* A segment that begins with a frame of the chain. */
struct stretch {
    uint64_t sequence; /* first, for array_compare */
    uint64_t address;
};

struct history {
    struct journal *journal;
    struct walk walk;
    struct stretch *stretches;
    size_t count;

    uint64_t skip; /* whole records to pass over */
    uint64_t seen;
    struct position expected;
    struct journal_record record;
    journal_record_visitor *visit; /* NULL to count */
    void *context;
};

static int find_stretches(struct history *history)
{
    struct walk *walk = &history->walk;
    uint64_t used = segments_fresh(&history->journal->segments, 0);
    unsigned ahead = walk->ahead;

    history->stretches = calloc(used + 1, sizeof(*history->stretches));
    if (!history->stretches)
        return -ENOMEM;
    walk->ahead = 1;
    for (uint64_t segment = 0; segment < used; segment++) {
        uint64_t address = segment_start(&history->journal->volume, segment);

        if (walk_frame(walk, address) > 0 && !(walk->frame.flags & FRAME_COLD))
            history->stretches[history->count++] = (struct stretch){walk->frame.sequence, address};
    }
    walk->ahead = ahead;
    qsort(history->stretches, history->count, sizeof(*history->stretches), array_compare);
    return 0;
}

static int visit_frame(struct history *history)
{
    struct journal_record *record = &history->record;
    struct walk *walk = &history->walk;
    const struct frame *frame = &walk->frame;
    int rc;

    if (frame->sequence != history->expected.sequence ||
        frame->previous != history->expected.previous) {
        walk->in_record = false;
        *record = (struct journal_record){0};
    }
    history->expected = walk_next(walk);
    record->chunks += frame->chunks;
    record->pages += frame->data_blocks;
    rc = walk_gather_record(walk);
    if (rc <= 0)
        return rc == -ENOMEM ? rc : 0;
    record->sequence = frame->sequence;
    record->address = frame->address;
    record->durable = frame->durable;
    record->time = frame->time;
    record->checkpointed = frame->sequence < history->journal->commits.checkpoint;
    record->changes = walk->record;
    record->length = walk->record_length;
    rc = history->seen++ >= history->skip && history->visit
             ? history->visit(history->context, record)
             : 0;
    *record = (struct journal_record){0};
    return rc;
}

/* Frames from a segment's earlier use have lower numbers, and a torn tail's are past the head. */
static int visit_stretch(struct history *history, const struct stretch *stretch)
{
    const struct frame *frame = &history->walk.frame;
    uint64_t end = segment_end(&history->journal->volume, stretch->address);
    uint64_t lowest = stretch->sequence;
    int rc = 0;

    for (uint64_t address = stretch->address; rc == 0 && address < end;) {
        if (walk_frame(&history->walk, address) <= 0 || (frame->flags & FRAME_COLD) ||
            frame->sequence < lowest || frame->sequence >= history->journal->log.sequence)
            break;
        lowest = frame->sequence + 1;
        address += frame_blocks(frame);
        rc = visit_frame(history);
    }
    return rc;
}

static int visit_from(struct history *history, size_t first)
{
    int rc = 0;

    history->seen = 0;
    history->expected = (struct position){0};
    for (size_t i = first; rc == 0 && i < history->count; i++)
        rc = visit_stretch(history, &history->stretches[i]);
    return rc;
}

/* Looks twice as far back each time, until there are `limit` records from `*first` on. */
static int find_start(struct history *history, uint64_t limit, size_t *first)
{
    int rc = 0;

    *first = history->count;
    for (size_t span = 1; rc == 0 && *first > 0 && history->seen < limit; span *= 2) {
        *first = span < history->count ? history->count - span : 0;
        rc = visit_from(history, *first);
    }
    history->skip = history->seen > limit ? history->seen - limit : 0;
    return rc;
}

int journal_scan_records(struct journal *journal, uint64_t limit, journal_record_visitor *visit,
                         void *context)
{
    struct superblock super = journal_superblock(journal);
    struct history history = {.journal = journal, .context = context};
    int rc = walk_init(&history.walk, &journal->volume.device, &super);
    size_t first = 0;

    if (rc == 0)
        rc = find_stretches(&history);
    if (rc == 0 && limit)
        rc = find_start(&history, limit, &first);
    history.visit = visit;
    if (rc == 0)
        rc = visit_from(&history, first);
    walk_destroy(&history.walk);
    free(history.stretches);
    return rc;
}
