#include "journal/log/walk.h"

#include "util/hash.h"
#include "util/macros.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define DEFAULT_AHEAD 32

int walk_init(struct walk *walk, const struct device *device, const struct superblock *super)
{
    *walk = (struct walk){.device = device, .super = *super, .ahead = DEFAULT_AHEAD};
    walk->window = device_buffer(FRAME_BLOCKS_MAX);
    return walk->window ? 0 : -ENOMEM;
}

void walk_destroy(struct walk *walk)
{
    free(walk->window);
    free(walk->record);
}

static int load_window(struct walk *walk, uint64_t address, unsigned count)
{
    int rc = device_read(walk->device, address, walk->window, count);

    walk->window_start = address;
    walk->window_end = rc ? address : address + count;
    walk->read_bytes += count * BLOCK;
    return rc;
}

static int read_blocks(struct walk *walk, uint64_t address, unsigned count, unsigned ahead,
                       const uint8_t **blocks)
{
    if (address < walk->window_start || address + count > walk->window_end) {
        uint32_t size = walk->super.segment_blocks;
        unsigned wanted = (unsigned)min_u64(ahead, size - (address - FIRST_SEGMENT) % size);
        /* A bad sector among the blocks ahead must not cost the ones that are asked for. */
        int rc = wanted > count ? load_window(walk, address, wanted) : -EIO;

        if (rc)
            rc = load_window(walk, address, count);
        if (rc)
            return rc == -EBADMSG ? -EIO : rc;
    }
    *blocks = walk->window + (address - walk->window_start) * BLOCK;
    return 0;
}

int walk_blocks(struct walk *walk, uint64_t address, unsigned count, const uint8_t **blocks)
{
    return read_blocks(walk, address, count, walk->ahead, blocks);
}

int walk_frame(struct walk *walk, uint64_t address)
{
    /* Among long frames, reading ahead would not get as far as the next header. */
    unsigned ahead = frame_blocks(&walk->frame) > walk->ahead ? 1 : walk->ahead;
    const uint8_t *header;
    struct frame frame;
    int rc = read_blocks(walk, address, 1, ahead, &header);

    if (rc || frame_decode(header, &walk->super, address, &frame))
        return rc;
    walk->frame = frame;
    memcpy(walk->header, header, BLOCK);
    return 1;
}

int walk_chained_frame(struct walk *walk, const struct position *position)
{
    const struct frame *frame = &walk->frame;
    int rc = walk_frame(walk, position->address);

    if (rc <= 0)
        return rc;
    return !(frame->flags & FRAME_COLD) && frame->sequence == position->sequence &&
           frame->previous == position->previous && in_segments(&walk->super, frame->next);
}

struct position walk_next(const struct walk *walk)
{
    uint64_t address = in_segments(&walk->super, walk->frame.next) ? walk->frame.next : 0;

    return (struct position){address, walk->frame.sequence + 1, walk->frame.checksum};
}

static int verify_compressed(const struct journal_chunk_info *chunk, const uint8_t *blocks)
{
    uint8_t *pages = malloc(chunk->pages * BLOCK);
    int rc = pages ? chunk_inflate(chunk, blocks, pages) : -ENOMEM;

    for (unsigned page = 0; rc == 0 && page < chunk->pages; page++)
        if (chunk->references[page] &&
            page_checksum(pages + page * BLOCK) != chunk->checksums[page])
            rc = -EBADMSG;
    free(pages);
    return rc;
}

static int verify_chunk(struct walk *walk, const struct journal_chunk_info *chunk)
{
    const uint8_t *blocks;
    int rc = walk_blocks(walk, chunk->address, journal_chunk_blocks(chunk), &blocks);

    if (rc || chunk->compressed_bytes)
        return rc ? rc : verify_compressed(chunk, blocks);
    for (unsigned page = 0; page < chunk->pages; page++) {
        uint64_t offset = (journal_page_address(chunk, page) - chunk->address) * BLOCK;

        if (chunk->references[page] && page_checksum(blocks + offset) != chunk->checksums[page])
            return -EBADMSG;
    }
    return 0;
}

int walk_verify_data(struct walk *walk)
{
    struct journal_chunk_info chunk;
    const uint8_t *blocks;
    size_t offset = 0;
    int rc = walk_blocks(walk, walk->frame.address, frame_blocks(&walk->frame), &blocks);

    while (rc == 0 && (rc = frame_next_chunk(&walk->frame, walk->header, &offset, &chunk)) > 0)
        rc = verify_chunk(walk, &chunk);
    return rc;
}

static int append_to_record(struct walk *walk, const uint8_t *bytes, size_t length)
{
    if (length == 0)
        return 0;
    if (walk->record_length + length > walk->record_capacity) {
        size_t capacity = 2 * walk->record_length + length;
        uint8_t *record = realloc(walk->record, capacity);

        if (!record)
            return -ENOMEM;
        walk->record = record;
        walk->record_capacity = capacity;
    }
    memcpy(walk->record + walk->record_length, bytes, length);
    walk->record_length += length;
    return 0;
}

static int gather_tail(struct walk *walk)
{
    const struct frame *frame = &walk->frame;
    size_t length = frame_tail_bytes(frame);
    const uint8_t *tail;
    int rc;

    if (length == 0)
        return 0;
    rc = walk_blocks(walk, frame->address + 1 + frame->data_blocks,
                     (unsigned)divide_up(length, BLOCK), &tail);
    if (rc)
        return rc;
    if (XXH3_64bits(tail, length) != frame->tail_checksum)
        return -EBADMSG;
    return append_to_record(walk, tail, length);
}

int walk_gather_record(struct walk *walk)
{
    const struct frame *frame = &walk->frame;
    int rc;

    if (frame->flags & FRAME_RECORD_START) {
        walk->record_length = 0;
        walk->in_record = true;
    }
    if (!walk->in_record)
        return 0;
    rc = append_to_record(walk, walk->header + frame_record_offset(frame),
                          frame->record_bytes - frame_tail_bytes(frame));
    if (rc == 0)
        rc = gather_tail(walk);
    walk->in_record = rc == 0 && !(frame->flags & FRAME_RECORD_END);
    return rc ? rc : !walk->in_record;
}
