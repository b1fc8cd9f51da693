#include "journal/repair/salvage_log.h"

#include <errno.h>
#include <unistd.h>

/* The head and the cleaner may each have taken a segment, and not written to it. */
#define UNWRITTEN_RUN 2

static int add_frame(struct log_survey *survey, const struct frame *frame)
{
    struct found_frame *found = ARRAY_ADD(&survey->frames);

    if (!found)
        return -ENOMEM;
    found->sequence = frame->sequence;
    found->address = frame->address;
    found->cold = frame->flags & FRAME_COLD;
    return 0;
}

/*
 * After a block that is no frame, every later one is tried, in case it was a damaged header. A
 * frame that is older than one before it is left over from the segment's earlier use.
 */
static int search_segment(struct log_survey *survey, uint64_t address, uint64_t end)
{
    struct walk *walk = &survey->walk;
    uint64_t newest = 0;
    int rc = 0;

    while (address < end && !rc) {
        if (walk_frame(walk, address) > 0 && walk->frame.sequence >= newest) {
            newest = walk->frame.sequence;
            address += frame_blocks(&walk->frame);
            rc = add_frame(survey, &walk->frame);
            walk->ahead = 1;
        } else {
            address++;
            walk->ahead = FRAME_BLOCKS_MAX;
        }
    }
    return rc;
}

/* The first segment from `segment` on that the host does not know to be all zeros, or `end`. */
static uint64_t skip_holes(const struct volume *volume, uint64_t segment, uint64_t end)
{
    off_t data =
        lseek(volume->device.fd, (off_t)(segment_start(volume, segment) * BLOCK), SEEK_DATA);

    if (data < 0)
        return errno == ENXIO ? end : segment;
    return min_u64(segment_of(volume, (uint64_t)data / BLOCK), end);
}

/* One past the last segment that starts with a frame. */
static int find_written(struct log_survey *survey, const struct volume *volume, uint64_t *written)
{
    const struct journal_examiner *examiner = survey->examiner;
    uint64_t end = segment_count(&volume->super);
    int rc = 0;

    survey->walk.ahead = 1;
    for (uint64_t segment = skip_holes(volume, 0, end); segment < end && !rc;
         segment = skip_holes(volume, segment + 1, end)) {
        if (walk_frame(&survey->walk, segment_start(volume, segment)) != 0)
            *written = segment + 1; /* or cannot be read, which the search will go round */
        rc = examiner->tick(examiner->context, segment, end);
    }
    return rc;
}

/*
 * Segments are taken lowest first, so those that were ever written lie together. The last of them
 * may have lost their first frames, so the search goes on while it finds any.
 */
static int search_log(struct log_survey *survey, const struct volume *volume)
{
    const struct journal_examiner *examiner = survey->examiner;
    uint64_t end = segment_count(&volume->super);
    uint64_t written = 0;
    int rc = find_written(survey, volume, &written);

    for (uint64_t segment = skip_holes(volume, 0, end);
         segment < end && segment <= written + UNWRITTEN_RUN && !rc;
         segment = skip_holes(volume, segment + 1, end)) {
        size_t before = survey->frames.count;

        rc = search_segment(survey, segment_start(volume, segment),
                            segment_start(volume, segment + 1));
        if (survey->frames.count > before)
            written = max_u64(written, segment + 1);
        if (!rc)
            rc = examiner->tick(examiner->context, min_u64(segment, written), written);
    }
    return rc;
}

/* A cold frame has the sequence that the chain's next frame was to get, so it goes before that. */
static int compare_frames(const void *a, const void *b)
{
    const struct found_frame *left = a;
    const struct found_frame *right = b;

    if (left->sequence != right->sequence)
        return left->sequence < right->sequence ? -1 : 1;
    if (left->cold != right->cold)
        return left->cold ? -1 : 1;
    return (left->address > right->address) - (left->address < right->address);
}

static int link_frames(struct log_survey *survey, uint64_t durable)
{
    struct walk *walk = &survey->walk;
    struct position next = {0};

    walk->ahead = 1;
    for (size_t i = 0; i < survey->frames.count; i++) {
        struct found_frame *found = &survey->frames.items[i];

        if (found->cold || walk_frame(walk, found->address) <= 0)
            continue;

        bool chained = found->sequence == next.sequence && walk->frame.previous == next.previous;
        bool resumed =
            found->address == next.address && found->sequence > next.sequence + NEW_CHAIN_LEAP;
        walk->in_record &= chained;

        int rc = walk_gather_record(walk);
        if (rc == -ENOMEM)
            return rc;
        found->follows = chained && rc >= 0;
        survey->has_gaps |= next.sequence && (rc < 0 || !(chained || resumed));
        next = walk_next(walk);
    }
    survey->has_gaps |= next.sequence <= durable && durable - next.sequence < NEW_CHAIN_LEAP;
    return 0;
}

int log_survey_take(struct log_survey *survey, const struct volume *volume, uint64_t durable,
                    const struct journal_examiner *examiner)
{
    *survey = (struct log_survey){.examiner = examiner};

    int rc = walk_init(&survey->walk, &volume->device, &volume->super);
    if (!rc)
        rc = search_log(survey, volume);
    if (rc || survey->frames.count == 0)
        return rc;
    qsort(survey->frames.items, survey->frames.count, sizeof(*survey->frames.items),
          compare_frames);
    return link_frames(survey, durable);
}

void log_survey_destroy(struct log_survey *survey)
{
    walk_destroy(&survey->walk);
    free(survey->frames.items);
}

struct frame_range log_survey_before(const struct log_survey *survey, uint64_t sequence)
{
    size_t end = survey->frames.count;

    while (end > 0 && survey->frames.items[end - 1].sequence >= sequence)
        end--;
    return (struct frame_range){0, end};
}

struct frame_range log_survey_run(const struct log_survey *survey, uint64_t sequence)
{
    struct frame_range run = log_survey_before(survey, sequence);

    run.first = run.end;
    for (size_t i = run.end; i-- > 0;) {
        const struct found_frame *found = &survey->frames.items[i];

        if (found->cold)
            continue;
        if (found->sequence != --sequence)
            break;
        run.first = i;
        if (!found->follows)
            break;
    }
    return run;
}

bool log_survey_broken_before(const struct log_survey *survey, struct frame_range run,
                              uint64_t sequence)
{
    const struct found_frame *frames = survey->frames.items;
    size_t before = run.first;

    if (run.first < run.end) {
        if ((frames[run.first].address - FIRST_SEGMENT) % survey->walk.super.segment_blocks == 0)
            return false;
        sequence = frames[run.first].sequence;
    }
    while (before > 0 && frames[before - 1].cold)
        before--;
    return before == 0 || sequence - frames[before - 1].sequence < NEW_CHAIN_LEAP;
}

static int visit_descriptors(const struct walk *walk, change_visitor *visit, void *context)
{
    uint8_t value[CHUNK_ROW_MAX];
    struct journal_chunk_info chunk;
    struct journal_key key;
    size_t offset = 0;
    int rc = 0;

    while (!rc && frame_next_chunk(&walk->frame, walk->header, &offset, &chunk) > 0) {
        if (chunk.flags & JOURNAL_SWAP)
            continue;
        own_numbered_key(&key, OWN_CHUNK, chunk.id);
        rc = visit(context, &(struct journal_change){key.bytes, key.length, value,
                                                     chunk_encode(&chunk, value)});
    }
    return rc;
}

static int visit_record(struct walk *walk, change_visitor *visit, void *context,
                        struct position *after)
{
    struct journal_change change;
    size_t offset = 0;
    int rc = walk_gather_record(walk);

    if (rc <= 0)
        return rc == -ENOMEM ? rc : 0;
    if (after)
        *after = walk_next(walk);
    rc = 0;
    while (!rc && journal_next_change(walk->record, walk->record_length, &offset, &change) > 0)
        rc = visit(context, &change);
    return rc;
}

int log_survey_replay(struct log_survey *survey, struct frame_range range, bool descriptors,
                      change_visitor *visit, void *context, struct position *after)
{
    const struct journal_examiner *examiner = survey->examiner;
    struct walk *walk = &survey->walk;
    int rc = 0;

    walk->in_record = false;
    for (size_t i = range.first; i < range.end && !rc; i++) {
        const struct found_frame *found = &survey->frames.items[i];

        if (walk_frame(walk, found->address) <= 0)
            return -EIO; /* it was there a moment ago */
        if (descriptors)
            rc = visit_descriptors(walk, visit, context);
        if (!rc && !found->cold) {
            walk->in_record &= found->follows;
            rc = visit_record(walk, visit, context, after);
        }
        if (!rc)
            rc = examiner->tick(examiner->context, i - range.first, range.end - range.first);
    }
    return rc;
}
