/*
 * A checkpoint flushes its frames, commits the index, and then seals. Until that seal is flushed,
 * no frame after the last one is overwritten (J4), and no new chain gets a frame. So after a crash
 * the log has every frame from the seal to the checkpoint, and they are of one chain.
 *
 * An open that crashes there leaves a chain with no frames. If the next does too, its checkpoint
 * counts from that chain, and names no frame at all. The head then has not moved since the seal's
 * chain ended.
 */
#include "journal/lifecycle/reach.h"

#include "journal/core/state.h"
#include "journal/log/walk.h"
#include "util/array.h"

struct search {
    struct walk walk;
    const struct volume *volume;
    const struct checkpoint *checkpoint;
    uint64_t sealed;  /* the last frame that the seal speaks for */
    uint64_t last;    /* the last frame before the checkpoint */
    uint64_t missing; /* how many of those between are not yet found */
    bool leads;       /* a frame leads to the checkpoint's start */
};

struct opening {
    uint64_t sequence; /* of a segment's first frame */
    uint64_t segment;
};

static bool starts_a_chain(const struct checkpoint *checkpoint)
{
    return checkpoint->start.sequence > checkpoint->reach + 1;
}

static void note_frame(struct search *search, const struct frame *frame)
{
    const struct position *start = &search->checkpoint->start;

    if (frame->flags & FRAME_COLD)
        return;
    search->leads |= frame->next == start->address;
    /* Two copies of a volume that went their own ways use the same numbers. */
    if (frame->sequence + 1 == start->sequence && frame->checksum != start->previous)
        return;
    if (frame->sequence > search->sealed && frame->sequence <= search->last)
        search->missing--;
}

static int search_segment(struct search *search, uint64_t segment)
{
    uint64_t end = segment_start(search->volume, segment + 1);
    struct walk *walk = &search->walk;

    for (uint64_t address = segment_start(search->volume, segment); address < end;) {
        int rc = walk_frame(walk, address);

        if (rc < 0)
            return rc;
        if (rc)
            note_frame(search, &walk->frame);
        address += rc ? frame_blocks(&walk->frame) : 1;
    }
    return 0;
}

/* A frame does not say where the one before it lies, so this tries the newest segments first. */
static int search_other_segments(struct search *search, uint64_t searched)
{
    uint64_t count = min_u64(search->checkpoint->fresh, segment_count(&search->volume->super));
    struct opening *openings = calloc(count + 1, sizeof(*openings));
    const struct frame *frame = &search->walk.frame;
    size_t found = 0;
    int rc = openings ? 0 : -ENOMEM;

    search->walk.ahead = 1;
    for (uint64_t segment = 0; segment < count && rc >= 0; segment++) {
        rc = walk_frame(&search->walk, segment_start(search->volume, segment));
        if (rc > 0 && segment != searched && !(frame->flags & FRAME_COLD) &&
            frame->sequence <= search->last)
            openings[found++] = (struct opening){frame->sequence, segment};
    }
    if (found)
        qsort(openings, found, sizeof(*openings), array_compare);
    while (rc >= 0 && found && search->missing)
        rc = search_segment(search, openings[--found].segment);
    free(openings);
    return rc < 0 ? rc : 0;
}

static int keep_chunk(void *context, const struct journal_row *row)
{
    return chunk_decode(row, context);
}

/* Of the chunks made since the seal's chain began, the last must be in the log. */
static int check_newest_chunk(struct journal *journal, uint64_t sealed)
{
    alignas(BLOCK) uint8_t page[BLOCK];
    struct journal_chunk_info chunk = {0};
    struct journal_key key;
    void *buffer = page;

    own_numbered_key(&key, OWN_CHUNK, sealed - min_u64(sealed, NEW_CHAIN_LEAP));

    int rc = journal_scan(journal, &key, 1, keep_chunk, &chunk);
    if (rc || chunk.pages == 0)
        return rc == -EBADMSG ? 0 : rc; /* a damaged row is for its reader to find */

    unsigned live = (unsigned)__builtin_ctz(chunk_live_mask(&chunk));
    return journal_read(journal, &(struct journal_read){chunk.id, live, 1, &buffer, 0}, 1);
}

static int search_log(struct journal *journal, struct search *search)
{
    uint64_t address = search->checkpoint->start.address;
    uint64_t segment = address ? segment_of(search->volume, address) : NO_SEGMENT;
    bool inside = address && address != segment_start(search->volume, segment);
    int rc = inside ? search_segment(search, segment) : 0;

    if (rc || (inside && !search->leads))
        return rc ? rc : -EBADMSG;
    if (search->last - search->sealed >= NEW_CHAIN_LEAP)
        return starts_a_chain(search->checkpoint) ? check_newest_chunk(journal, search->sealed)
                                                  : -EBADMSG;
    if (search->missing)
        rc = search_other_segments(search, inside ? segment : NO_SEGMENT);
    return rc || !search->missing ? rc : -EBADMSG;
}

int check_log_reaches(struct journal *journal, const struct checkpoint *checkpoint,
                      struct error *error)
{
    struct search search = {
        .volume = &journal->volume,
        .checkpoint = checkpoint,
        .sealed = journal->commits.seal.durable,
        /* Replay itself must get to a `reach` that lies beyond the start. */
        .last = min_u64(checkpoint->reach, checkpoint->start.sequence - 1),
    };

    if (search.sealed >= search.last)
        return 0;
    search.missing = search.last - search.sealed;

    int rc = walk_init(&search.walk, &journal->volume.device, &journal->volume.super);
    if (!rc)
        rc = search_log(journal, &search);
    walk_destroy(&search.walk);
    if (rc == -EBADMSG)
        return error_set(error, rc,
                         "its index is newer than its log, as if the two were copied at different "
                         "times");
    return rc ? error_errno(error, rc, "cannot read the log") : 0;
}
