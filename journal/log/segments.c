#include "journal/log/segments.h"

#include "util/invariant.h"
#include "util/macros.h"

#include <errno.h>
#include <stdlib.h>

void segments_init(struct segments *segments)
{
    pthread_mutex_init(&segments->lock, NULL);
    pthread_cond_init(&segments->withheld_changed, NULL);
}

void segments_destroy(struct segments *segments)
{
    free(segments->table);
    free(segments->drained);
    pthread_cond_destroy(&segments->withheld_changed);
    pthread_mutex_destroy(&segments->lock);
}

int segments_prepare(struct segments *segments, uint64_t count)
{
    struct segment *table;
    uint32_t *drained;

    pthread_mutex_lock(&segments->lock);
    table = reallocarray(segments->table, count, sizeof(*table));
    if (table)
        segments->table = table;
    drained = reallocarray(segments->drained, count, sizeof(*drained));
    if (drained)
        segments->drained = drained;
    pthread_mutex_unlock(&segments->lock);
    return table && drained ? 0 : -ENOMEM;
}

void segments_extend(struct segments *segments, uint64_t count)
{
    pthread_mutex_lock(&segments->lock);
    segments->free += count - segments->count;
    while (segments->count < count)
        segments->table[segments->count++] =
            (struct segment){.state = JOURNAL_SEGMENT_FREE, .freed = segments->frees};
    pthread_mutex_unlock(&segments->lock);
}

int segments_get(struct segments *segments, uint64_t number, struct segment *segment)
{
    bool exists;

    pthread_mutex_lock(&segments->lock);
    exists = number < segments->count;
    *segment = exists ? segments->table[number] : (struct segment){0};
    pthread_mutex_unlock(&segments->lock);
    return exists ? 0 : -ENOENT;
}

int segments_usage(struct segments *segments, uint64_t number, struct usage *usage)
{
    struct segment segment;
    int rc = segments_get(segments, number, &segment);

    *usage = (struct usage){segment.live, segment.stamp};
    return rc;
}

static uint64_t fence(const struct segments *segments)
{
    return segments->count - segments->fenced;
}

static bool is_reusable(const struct segments *segments, const struct segment *segment)
{
    return segment->pins == 0 && segment->needed <= segments->durable &&
           segment->end <= segments->checkpoint;
}

/*
 * What each state promises. Every change to a segment ends here, with the lock held.
 *
 *     FREE -> HEAD, COLD or ARCHIVE -> USED -> DRAINED -> FREE
 *
 * A USED segment with nothing to wait for skips DRAINED. Only J4 stands between an overwrite and
 * the bytes that a crash would need, so it is checked on the way to FREE as well.
 */
static void check_segment(const struct segments *segments, uint64_t number)
{
    const struct segment *segment = &segments->table[number];

    if (!CHECK_INVARIANTS)
        return;
    INVARIANT(segment->pins > 0 || segment->unadopted == 0);
    INVARIANT(segment->state == JOURNAL_SEGMENT_FREE || number < segments->fresh);
    switch (segment->state) {
    case JOURNAL_SEGMENT_FREE:
        INVARIANT(segment->live == 0 && segment->unadopted == 0); /* J4 */
        INVARIANT(segment->end == 0);                             /* J4: replay never comes here */
        INVARIANT(number >= segments->lowest);
        break;
    case JOURNAL_SEGMENT_USED:
        INVARIANT(segment->live > 0 || segment->unadopted > 0); /* J7: none is lost to reuse */
        break;
    case JOURNAL_SEGMENT_DRAINED:
        INVARIANT(segment->unadopted == 0);
        INVARIANT(!is_reusable(segments, segment)); /* J7: the same */
        break;
    default:
        INVARIANT(segment->end == 0); /* it is open */
    }
}

static void make_free(struct segments *segments, uint64_t number)
{
    const struct segment *segment = &segments->table[number];

    INVARIANT(segment->live == 0 && segment->unadopted == 0 && is_reusable(segments, segment));
    segments->table[number] =
        (struct segment){.state = JOURNAL_SEGMENT_FREE, .freed = ++segments->frees};
    segments->lowest = min_u64(segments->lowest, number);
    segments->free += number < fence(segments);
}

/* Frees the drained segments that can be, and forgets any that has live pages again. */
static void reclaim(struct segments *segments)
{
    uint64_t kept = 0;

    for (uint64_t i = 0; i < segments->drained_count; i++) {
        uint32_t number = segments->drained[i];
        struct segment *segment = &segments->table[number];

        if (segment->live)
            segment->state = JOURNAL_SEGMENT_USED;
        else if (is_reusable(segments, segment))
            make_free(segments, number);
        else
            segments->drained[kept++] = number;
        check_segment(segments, number);
    }
    segments->drained_count = kept;
}

static void note_if_drained(struct segments *segments, uint64_t number)
{
    struct segment *segment = &segments->table[number];

    if (segment->state != JOURNAL_SEGMENT_USED || segment->live || segment->unadopted)
        return;
    if (is_reusable(segments, segment)) {
        make_free(segments, number);
        return;
    }
    segment->state = JOURNAL_SEGMENT_DRAINED;
    segments->drained[segments->drained_count++] = (uint32_t)number;
}

static void occupy(struct segments *segments, uint64_t number, enum journal_segment_state state)
{
    if (segments->table[number].state == JOURNAL_SEGMENT_FREE && number < fence(segments))
        segments->free--;
    segments->table[number].state = (uint8_t)state;
    segments->fresh = max_u64(segments->fresh, number + 1);
}

void segments_set_usage(struct segments *segments, uint64_t number, const struct usage *usage,
                        uint64_t update)
{
    pthread_mutex_lock(&segments->lock);
    if (number < segments->count) {
        struct segment *segment = &segments->table[number];

        if (segment->state == JOURNAL_SEGMENT_FREE && usage->live)
            occupy(segments, number, JOURNAL_SEGMENT_USED);
        segment->live = usage->live;
        segment->stamp = usage->stamp;
        segment->needed = update;
        segment->stuck = false;
        note_if_drained(segments, number);
        check_segment(segments, number);
    }
    pthread_mutex_unlock(&segments->lock);
}

bool segments_promise(struct segments *segments, uint64_t count, uint64_t floor)
{
    bool enough;

    if (count == 0)
        return true;
    pthread_mutex_lock(&segments->lock);
    enough = segments->free >= count + floor;
    if (enough)
        segments->free -= count;
    pthread_mutex_unlock(&segments->lock);
    return enough;
}

void segments_give_back(struct segments *segments, uint64_t count)
{
    segments->free += count;
}

static void await_lowest_free(struct segments *segments)
{
    for (;;) {
        while (segments->table[segments->lowest].state != JOURNAL_SEGMENT_FREE)
            segments->lowest++;
        if (segments->lowest < segments->withheld_first ||
            segments->lowest >= segments->withheld_end)
            return;
        pthread_cond_wait(&segments->withheld_changed, &segments->lock);
    }
}

uint64_t segments_take(struct segments *segments, enum journal_segment_state state, bool *fresh)
{
    uint64_t number;

    pthread_mutex_lock(&segments->lock);
    await_lowest_free(segments);
    INVARIANT(segments->lowest < fence(segments)); /* it was promised */
    check_segment(segments, segments->lowest);
    number = segments->lowest++;
    *fresh = number >= segments->fresh;
    segments->table[number].state = (uint8_t)state;
    segments->fresh = max_u64(segments->fresh, number + 1);
    pthread_mutex_unlock(&segments->lock);
    return number;
}

void segments_resume(struct segments *segments, uint64_t number, bool *fresh)
{
    pthread_mutex_lock(&segments->lock);
    occupy(segments, number, JOURNAL_SEGMENT_HEAD);
    *fresh = number + 1 == segments->fresh;
    check_segment(segments, number);
    pthread_mutex_unlock(&segments->lock);
}

void segments_close(struct segments *segments, uint64_t number, uint64_t end)
{
    pthread_mutex_lock(&segments->lock);
    segments->table[number].state = JOURNAL_SEGMENT_USED;
    segments->table[number].end = end;
    note_if_drained(segments, number);
    check_segment(segments, number);
    pthread_mutex_unlock(&segments->lock);
}

void segments_keep(struct segments *segments, uint64_t number, uint64_t end)
{
    pthread_mutex_lock(&segments->lock);
    if (segments->table[number].state == JOURNAL_SEGMENT_FREE) {
        occupy(segments, number, JOURNAL_SEGMENT_USED);
        segments->table[number].end = end;
        note_if_drained(segments, number);
        check_segment(segments, number);
    }
    pthread_mutex_unlock(&segments->lock);
}

bool segments_claim(struct segments *segments, uint64_t number)
{
    bool claimed;

    pthread_mutex_lock(&segments->lock);
    claimed = number < segments->count && segments->table[number].state == JOURNAL_SEGMENT_FREE;
    if (claimed)
        occupy(segments, number, JOURNAL_SEGMENT_ARCHIVE);
    pthread_mutex_unlock(&segments->lock);
    return claimed;
}

uint64_t segments_fresh(struct segments *segments, uint64_t bound)
{
    pthread_mutex_lock(&segments->lock);
    segments->fresh = bound = max_u64(segments->fresh, min_u64(bound, segments->count));
    pthread_mutex_unlock(&segments->lock);
    return bound;
}

uint64_t segments_withhold(struct segments *segments, uint64_t first, uint64_t most)
{
    uint64_t end = first;

    pthread_mutex_lock(&segments->lock);
    while (end - first < most && end < segments->count &&
           segments->table[end].state == JOURNAL_SEGMENT_FREE)
        end++;
    segments->withheld_first = first;
    segments->withheld_end = end;
    pthread_cond_broadcast(&segments->withheld_changed);
    pthread_mutex_unlock(&segments->lock);
    return end - first;
}

/* Every promise is still kept below the fence, and the lowest free segment is taken first. */
bool segments_fence(struct segments *segments, uint64_t end, uint64_t floor)
{
    bool there;

    pthread_mutex_lock(&segments->lock);
    while (fence(segments) > end) {
        bool is_free = segments->table[fence(segments) - 1].state == JOURNAL_SEGMENT_FREE;

        if (segments->free < floor + is_free)
            break;
        segments->free -= is_free;
        segments->fenced++;
    }
    there = fence(segments) == end;
    pthread_mutex_unlock(&segments->lock);
    return there;
}

void segments_unfence(struct segments *segments)
{
    pthread_mutex_lock(&segments->lock);
    for (; segments->fenced; segments->fenced--)
        segments->free += segments->table[fence(segments)].state == JOURNAL_SEGMENT_FREE;
    pthread_mutex_unlock(&segments->lock);
}

bool segments_cut(struct segments *segments)
{
    bool unused = true;

    pthread_mutex_lock(&segments->lock);
    for (uint64_t number = fence(segments); unused && number < segments->count; number++)
        unused = segments->table[number].state == JOURNAL_SEGMENT_FREE &&
                 segments->table[number].pins == 0;
    if (unused) {
        segments->count = fence(segments);
        segments->fenced = 0;
        segments->lowest = min_u64(segments->lowest, segments->count);
        segments->fresh = min_u64(segments->fresh, segments->count);
    }
    pthread_mutex_unlock(&segments->lock);
    return unused;
}

void segments_pin(struct segments *segments, uint64_t number, unsigned unadopted)
{
    pthread_mutex_lock(&segments->lock);
    segments->table[number].pins++;
    segments->table[number].unadopted += unadopted;
    check_segment(segments, number);
    pthread_mutex_unlock(&segments->lock);
}

int segments_pin_since(struct segments *segments, uint64_t number, uint32_t frees)
{
    int rc = 0;

    pthread_mutex_lock(&segments->lock);
    /* The counter wraps, so the second test asks whether `freed` lies between then and now. */
    if (number >= segments->count)
        rc = segments->frees == frees ? -ENOENT : -EAGAIN; /* it may have been cut off */
    else if (segments->table[number].freed - frees - 1 < segments->frees - frees)
        rc = -EAGAIN;
    else
        segments->table[number].pins++;
    pthread_mutex_unlock(&segments->lock);
    return rc;
}

void segments_unpin(struct segments *segments, uint64_t number, unsigned unadopted)
{
    struct segment *segment;

    pthread_mutex_lock(&segments->lock);
    segment = &segments->table[number];
    INVARIANT(segment->pins > 0 && segment->unadopted >= unadopted);
    segment->pins--;
    segment->unadopted -= unadopted;
    if (segment->state == JOURNAL_SEGMENT_DRAINED && is_reusable(segments, segment))
        reclaim(segments);
    else
        note_if_drained(segments, number);
    check_segment(segments, number);
    pthread_mutex_unlock(&segments->lock);
}

void segments_advance(struct segments *segments, uint64_t durable, uint64_t checkpoint)
{
    pthread_mutex_lock(&segments->lock);
    segments->durable = max_u64(segments->durable, durable);
    segments->checkpoint = max_u64(segments->checkpoint, checkpoint);
    reclaim(segments);
    pthread_mutex_unlock(&segments->lock);
}

enum awaited segments_awaited(struct segments *segments)
{
    enum awaited awaited = AWAITS_NOTHING;

    pthread_mutex_lock(&segments->lock);
    for (uint64_t i = 0; i < segments->drained_count && awaited != AWAITS_COMMIT; i++) {
        const struct segment *segment = &segments->table[segments->drained[i]];

        if (segment->end > segments->checkpoint)
            awaited = AWAITS_CHECKPOINT;
        else if (segment->needed > segments->durable)
            awaited = AWAITS_COMMIT;
    }
    pthread_mutex_unlock(&segments->lock);
    return awaited;
}

/*
 * The cost-benefit rule of log-structured filesystems: the space gained, times how long it is
 * likely to stay gained, over the blocks read and written. 0 if it is no candidate.
 *
 * Frame headers are no part of the load: the victim's are freed like dead pages, and `payload`
 * allows for those of the copies.
 */
static double benefit(const struct segment *segment, const struct victim_rule *rule)
{
    /* For a moment after its adoption a chunk counts as both. */
    uint32_t load = segment->live + segment->unadopted;
    uint64_t age = rule->clock - min_u64(rule->clock, segment->stamp);

    if (segment->state != JOURNAL_SEGMENT_USED || segment->stuck || load > rule->most_live)
        return 0;
    if (rule->greedy)
        return rule->payload - load;
    return (double)(rule->payload - load) * (double)(age + rule->payload) / (2.0 * load + 1);
}

uint64_t segments_pin_victim(struct segments *segments, const struct victim_rule *rule)
{
    uint64_t victim = NO_SEGMENT;
    double best = 0;

    pthread_mutex_lock(&segments->lock);
    for (uint64_t number = 0; number < min_u64(segments->fresh, fence(segments)); number++) {
        double score = benefit(&segments->table[number], rule);

        if (score > best) {
            best = score;
            victim = number;
        }
    }
    if (victim != NO_SEGMENT)
        segments->table[victim].pins++;
    pthread_mutex_unlock(&segments->lock);
    return victim;
}

void segments_stick(struct segments *segments, uint64_t number)
{
    pthread_mutex_lock(&segments->lock);
    segments->table[number].stuck = true;
    pthread_mutex_unlock(&segments->lock);
}

void segments_unstick(struct segments *segments)
{
    pthread_mutex_lock(&segments->lock);
    for (uint64_t number = 0; number < segments->fresh; number++)
        segments->table[number].stuck = false;
    pthread_mutex_unlock(&segments->lock);
}
