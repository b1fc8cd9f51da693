/* Finding the frames of the archive, from the newest back. */
#include "journal/archive/trail.h"

#include <errno.h>

#define FRAME_AHEAD 16 /* blocks: what most frames have */

/* No crash leaves a tree further behind than this. One that is, is quicker to make anew. */
#define NEWS_FRAMES_MAX 4096

int trail_init(struct trail *trail, const struct device *device, const struct superblock *super)
{
    int rc;

    *trail = (struct trail){0};
    rc = walk_init(&trail->walk, device, super);
    trail->walk.ahead = FRAME_AHEAD;
    return rc;
}

void trail_destroy(struct trail *trail)
{
    walk_destroy(&trail->walk);
    free(trail->steps.items);
    free(trail->ring.items);
}

/* ---- One frame ---- */

struct contents {
    struct sweep sweep;
    const uint8_t *run;
    size_t length;
};

static bool is_archived(const struct frame *frame)
{
    return (frame->flags & FRAME_COLD) && (frame->flags & (FRAME_CHANGES | FRAME_SLICE));
}

/* A sector that cannot be read is damage like any other, for there is a second copy. */
static int read_frame(struct walk *walk, const struct link *link, struct contents *contents)
{
    const struct frame *frame = &walk->frame;
    int rc;

    if (!in_segments(&walk->super, link->address) || walk_frame(walk, link->address) <= 0 ||
        !is_archived(frame) || frame->sequence != link->sequence ||
        frame->checksum != link->checksum)
        return -EBADMSG;
    walk->in_record = false;
    rc = walk_gather_record(walk);
    if (rc <= 0)
        return rc == -ENOMEM ? rc : -EBADMSG;
    rc = sweep_decode(walk->record, walk->record_length, &contents->sweep);
    if (rc < 0)
        return rc;
    contents->run = walk->record + rc;
    contents->length = walk->record_length - (size_t)rc;
    return 0;
}

int trail_read(struct trail *trail, const struct step *step, const uint8_t **run, size_t *length)
{
    struct contents contents;
    int rc = read_frame(&trail->walk, &step->link, &contents);

    if (rc)
        return rc == -EBADMSG ? -EIO : rc; /* it was there a moment ago */
    *run = contents.run;
    *length = contents.length;
    return 0;
}

static struct link link_before(const struct frame *frame)
{
    return (struct link){frame->next, frame->sequence - 1, frame->previous};
}

static uint64_t segment_at(const struct walk *walk, uint64_t address)
{
    return (address - FIRST_SEGMENT) / walk->super.segment_blocks;
}

/* ---- The trail, which is gathered newest first ---- */

static int add_step(struct trail *trail, const struct link *link, const struct contents *contents)
{
    struct step *step = ARRAY_ADD(&trail->steps);

    if (!step)
        return -ENOMEM;
    *step = (struct step){*link, (uint32_t)contents->length,
                          (trail->walk.frame.flags & FRAME_GOES_ON) != 0};
    trail->bytes += contents->length;
    return 0;
}

static int add_segment(struct trail *trail, const struct link *link, const struct sweep *sweep)
{
    struct ring *ring = &trail->ring;
    int rc = ring_add(ring, segment_at(&trail->walk, link->address), sweep);

    if (rc == 0)
        ring->items[ring->count - 1].opened = *sweep;
    return rc;
}

static void reverse(void *items, size_t count, size_t size)
{
    for (size_t i = 0; i < count / 2; i++) {
        uint8_t *low = (uint8_t *)items + i * size;
        uint8_t *high = (uint8_t *)items + (count - 1 - i) * size;

        for (size_t j = 0; j < size; j++) {
            uint8_t byte = low[j];

            low[j] = high[j];
            high[j] = byte;
        }
    }
}

static void put_in_order(struct trail *trail)
{
    struct step *steps = trail->steps.items;

    reverse(steps, trail->steps.count, sizeof(*steps));
    reverse(trail->ring.items, trail->ring.count, sizeof(*trail->ring.items));
    for (size_t i = 0; i < trail->steps.count; i++)
        steps[i].goes_on &= i > 0 && steps[i - 1].link.sequence + 1 == steps[i].link.sequence;
}

/* Takes the frame at `address` for `best` if it is nearer below `sequence`. */
static void consider(struct walk *walk, uint64_t address, uint64_t sequence, struct link *best)
{
    const struct frame *frame = &walk->frame;

    if (walk_frame(walk, address) > 0 && is_archived(frame) && frame->sequence < sequence &&
        frame->sequence > best->sequence)
        *best = (struct link){address, frame->sequence, frame->checksum};
}

/* The newest frame before a lost one: earlier in its segment, or last in some other. */
static struct link search_before(struct walk *walk, const struct link *lost)
{
    uint64_t size = walk->super.segment_blocks;
    struct link best = {0};
    uint64_t start;
    uint64_t end = lost->address;

    if (!in_segments(&walk->super, end) || (end - FIRST_SEGMENT) % size == 0) {
        walk->ahead = 1;
        for (uint64_t segment = 0; segment < segment_count(&walk->super); segment++)
            consider(walk, FIRST_SEGMENT + segment * size, lost->sequence, &best);
        walk->ahead = FRAME_AHEAD;
        if (best.sequence == 0)
            return best;
        end = best.address + size;
    }
    start = FIRST_SEGMENT + segment_at(walk, end - 1) * size;
    for (uint64_t address = start; address < end; address++)
        consider(walk, address, lost->sequence, &best);
    /* None there is sound, but the frames before that segment may be. */
    return best.sequence ? best : (struct link){start, lost->sequence - 1, 0};
}

int trail_find(struct trail *trail, const struct edition *edition, bool salvage)
{
    struct link link = edition->last;
    int rc = 0;

    while (rc == 0 && link.sequence) {
        struct contents contents;

        rc = read_frame(&trail->walk, &link, &contents);
        if (rc == -EBADMSG && salvage) {
            trail->broken = true;
            link = search_before(&trail->walk, &link);
            rc = 0;
            continue;
        }
        if (rc == 0)
            rc = add_step(trail, &link, &contents);
        if (rc == 0)
            rc = add_segment(trail, &link, &contents.sweep);
        /* Every row has been copied or changed since this frame began. */
        if (rc || sweep_lapped(&contents.sweep, &edition->sweep))
            break;
        link = link_before(&trail->walk.frame);
    }
    put_in_order(trail);
    return rc;
}

int trail_find_news(struct trail *trail, const struct edition *edition,
                    const struct tree_head *head)
{
    struct link link = edition->last;
    int rc = 0;

    if (head->whole.sequence > head->begun.sequence || head->begun.sequence > link.sequence ||
        link.sequence - head->whole.sequence > NEWS_FRAMES_MAX)
        return -ESTALE;
    for (;; link = link_before(&trail->walk.frame)) {
        struct contents contents;

        if (link.sequence == head->begun.sequence && !link_equal(&link, &head->begun))
            return -ESTALE;
        if (link.sequence == head->whole.sequence)
            break;
        rc = read_frame(&trail->walk, &link, &contents);
        if (rc == 0 && (trail->walk.frame.flags & FRAME_CHANGES))
            rc = add_step(trail, &link, &contents);
        if (rc == 0 && link.sequence > head->begun.sequence)
            rc = add_segment(trail, &link, &contents.sweep);
        if (rc)
            return rc == -EBADMSG ? -ESTALE : rc;
    }
    put_in_order(trail);
    return link_equal(&link, &head->whole) ? 0 : -ESTALE;
}
