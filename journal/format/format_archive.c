#include "journal/format/format_archive.h"

#include <errno.h>

#define ANCHOR_MAGIC "PGFSANCH"
#define ANCHOR_SWEEP 112
#define NUMBER_MAX (UINT64_C(1) << 62) /* past any real count, and far from overflow */

size_t sweep_encode(const struct sweep *sweep, uint8_t *to)
{
    put_le64(to, sweep->lap);
    put_le16(to + 8, (uint16_t)sweep->key.length);
    memcpy(to + 10, sweep->key.bytes, sweep->key.length);
    return 10 + sweep->key.length;
}

int sweep_decode(const uint8_t *from, size_t length, struct sweep *sweep)
{
    if (length < 10)
        return -EBADMSG;
    sweep->lap = get_le64(from);
    sweep->key.length = get_le16(from + 8);
    if (sweep->lap >= NUMBER_MAX || sweep->key.length > min_u64(JOURNAL_KEY_MAX, length - 10))
        return -EBADMSG;
    memcpy(sweep->key.bytes, from + 10, sweep->key.length);
    return 10 + (int)sweep->key.length;
}

void link_encode(const struct link *link, uint8_t to[LINK_SIZE])
{
    put_le64(to, link->address);
    put_le64(to + 8, link->sequence);
    put_le64(to + 16, link->checksum);
}

struct link link_decode(const uint8_t from[LINK_SIZE])
{
    return (struct link){get_le64(from), get_le64(from + 8), get_le64(from + 16)};
}

struct anchor anchor_first(uint64_t salt)
{
    return (struct anchor){.checkpoint = {.salt = salt, .start.sequence = 1}};
}

void anchor_encode(const struct anchor *anchor, uint8_t *block)
{
    const struct checkpoint *checkpoint = &anchor->checkpoint;

    memset(block, 0, BLOCK);
    put_le64(block + 16, anchor->generation);
    put_le64(block + 24, checkpoint->start.address);
    put_le64(block + 32, checkpoint->start.sequence);
    put_le64(block + 40, checkpoint->start.previous);
    put_le64(block + 48, checkpoint->reach);
    put_le64(block + 56, checkpoint->next_chunk);
    put_le64(block + 64, checkpoint->fresh);
    link_encode(&anchor->edition.last, block + 72);
    put_le64(block + 96, anchor->head);
    put_le64(block + 104, anchor->debt);
    sweep_encode(&anchor->edition.sweep, block + ANCHOR_SWEEP);
    sign_block(block, ANCHOR_MAGIC, checkpoint->salt);
}

static bool anchor_is_valid(const struct anchor *anchor, const struct superblock *super)
{
    const struct link *last = &anchor->edition.last;
    uint64_t size = super->segment_blocks;

    if (anchor->checkpoint.start.sequence == 0 ||
        (anchor->generation | anchor->debt | last->sequence) >= NUMBER_MAX)
        return false;
    if (last->sequence == 0)
        return last->address == 0 && anchor->head == 0;
    if (!in_segments(super, last->address))
        return false;
    return anchor->head == 0 ||
           (anchor->head > last->address &&
            (anchor->head - FIRST_SEGMENT) / size == (last->address - FIRST_SEGMENT) / size);
}

int anchor_decode(const uint8_t *block, const struct superblock *super, struct anchor *anchor)
{
    if (!block_is_signed(block, ANCHOR_MAGIC, super->salt))
        return -EBADMSG;
    anchor->generation = get_le64(block + 16);
    anchor->checkpoint = (struct checkpoint){
        .salt = super->salt,
        .start = {get_le64(block + 24), get_le64(block + 32), get_le64(block + 40)},
        .reach = get_le64(block + 48),
        .next_chunk = get_le64(block + 56),
        .fresh = get_le64(block + 64),
    };
    anchor->edition.last = link_decode(block + 72);
    anchor->head = get_le64(block + 96);
    anchor->debt = get_le64(block + 104);
    if (sweep_decode(block + ANCHOR_SWEEP, BLOCK - ANCHOR_SWEEP, &anchor->edition.sweep) < 0)
        return -EBADMSG;
    return anchor_is_valid(anchor, super) ? 0 : -EBADMSG;
}
