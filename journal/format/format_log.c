/* Codecs for the blocks of the log. */
#include "journal/format/format.h"

#include "util/bytes.h"
#include "util/hash.h"
#include "util/macros.h"

#include <errno.h>

#define MAGIC_SIZE 8
#define CHECKED_FROM 16

static const char superblock_magic[MAGIC_SIZE] = {'P', 'G', 'F', 'S', 'S', 'U', 'P', 'R'};
static const char seal_magic[MAGIC_SIZE] = {'P', 'G', 'F', 'S', 'S', 'E', 'A', 'L'};
static const char frame_magic[MAGIC_SIZE] = {'P', 'G', 'F', 'S', 'F', 'R', 'A', 'M'};

#define DELETED UINT32_MAX /* in place of a value's length */

static uint64_t block_checksum(const uint8_t *block, uint64_t salt)
{
    return XXH3_64bits_withSeed(block + CHECKED_FROM, BLOCK - CHECKED_FROM, salt);
}

void sign_block(uint8_t *block, const char *magic, uint64_t salt)
{
    memcpy(block, magic, MAGIC_SIZE);
    put_le64(block + MAGIC_SIZE, block_checksum(block, salt));
}

bool block_is_signed(const uint8_t *block, const char *magic, uint64_t salt)
{
    return memcmp(block, magic, MAGIC_SIZE) == 0 &&
           get_le64(block + MAGIC_SIZE) == block_checksum(block, salt);
}

void superblock_encode(const struct superblock *super, uint8_t *block)
{
    memset(block, 0, BLOCK);
    put_le32(block + 16, super->version);
    put_le32(block + 20, super->segment_blocks);
    put_le64(block + 24, super->compatible);
    put_le64(block + 32, super->incompatible);
    put_le64(block + 40, super->generation);
    put_le64(block + 48, super->blocks);
    put_le64(block + 56, super->salt);
    put_le64(block + 64, (uint64_t)super->created);
    memcpy(block + 72, super->uuid, sizeof(super->uuid));
    memcpy(block + 88, super->label, strnlen(super->label, JOURNAL_LABEL_MAX));
    put_le64(block + 152, super->read_only_compatible);
    sign_block(block, superblock_magic, 0);
}

static bool geometry_is_valid(const struct superblock *super)
{
    uint32_t size = super->segment_blocks;

    return size >= SEGMENT_BLOCKS_MIN && size <= SEGMENT_BLOCKS_MAX && (size & (size - 1)) == 0 &&
           super->blocks > FIRST_SEGMENT && segment_count(super) >= SEGMENTS_MIN &&
           segment_count(super) <= SEGMENTS_MAX;
}

int superblock_decode(const uint8_t *block, struct superblock *super)
{
    if (memcmp(block, superblock_magic, MAGIC_SIZE) != 0)
        return -EMEDIUMTYPE;
    if (!block_is_signed(block, superblock_magic, 0))
        return -EBADMSG;
    super->version = get_le32(block + 16);
    super->segment_blocks = get_le32(block + 20);
    super->compatible = get_le64(block + 24);
    super->incompatible = get_le64(block + 32);
    super->generation = get_le64(block + 40);
    super->blocks = get_le64(block + 48);
    super->salt = get_le64(block + 56);
    super->created = (int64_t)get_le64(block + 64);
    memcpy(super->uuid, block + 72, sizeof(super->uuid));
    memcpy(super->label, block + 88, JOURNAL_LABEL_MAX);
    super->label[JOURNAL_LABEL_MAX] = '\0';
    super->read_only_compatible = get_le64(block + 152);
    if (super->version > FORMAT_VERSION || (super->incompatible & ~KNOWN_INCOMPATIBLE))
        return -EPROTONOSUPPORT;
    return super->version != 0 && geometry_is_valid(super) ? 0 : -EBADMSG;
}

void seal_encode(const struct seal *seal, uint64_t salt, uint8_t *block)
{
    memset(block, 0, BLOCK);
    put_le64(block + 16, seal->generation);
    put_le64(block + 24, seal->durable);
    block[32] = seal->clean;
    sign_block(block, seal_magic, salt);
}

int seal_decode(const uint8_t *block, uint64_t salt, struct seal *seal)
{
    if (!block_is_signed(block, seal_magic, salt))
        return -EBADMSG;
    seal->generation = get_le64(block + 16);
    seal->durable = get_le64(block + 24);
    seal->clean = block[32] & 1;
    return 0;
}

size_t frame_tail_bytes(const struct frame *frame)
{
    return frame->record_bytes - min_u64(frame->record_bytes, BLOCK - frame_record_offset(frame));
}

unsigned frame_blocks(const struct frame *frame)
{
    return 1 + frame->data_blocks + (unsigned)divide_up(frame_tail_bytes(frame), BLOCK);
}

static size_t descriptor_size(uint32_t live_mask)
{
    return 8 + CHUNK_FIXED_SIZE + (size_t)__builtin_popcount(live_mask) * CHUNK_PAGE_SIZE;
}

bool frame_has_room(const struct frame *frame, const struct journal_chunk_info *chunk)
{
    return frame_record_offset(frame) + descriptor_size(chunk_live_mask(chunk)) <= BLOCK &&
           frame_blocks(frame) + journal_chunk_blocks(chunk) <= FRAME_BLOCKS_MAX;
}

void frame_add_chunk(struct frame *frame, uint8_t *header, struct journal_chunk_info *chunk)
{
    uint8_t *descriptor = header + frame_record_offset(frame);

    chunk->address = frame->address + 1 + frame->data_blocks;
    put_le64(descriptor, chunk->id);
    frame->descriptor_bytes += 8 + (uint32_t)chunk_encode(chunk, descriptor + 8);
    frame->data_blocks += journal_chunk_blocks(chunk);
    frame->chunks++;
}

void frame_encode(struct frame *frame, uint64_t salt, uint8_t *blocks)
{
    const uint8_t *tail = blocks + (1 + frame->data_blocks) * BLOCK;

    frame->tail_checksum = XXH3_64bits(tail, frame_tail_bytes(frame));
    put_le64(blocks + 16, frame->address);
    put_le64(blocks + 24, frame->sequence);
    put_le64(blocks + 32, frame->previous);
    put_le64(blocks + 40, frame->durable);
    put_le64(blocks + 48, frame->next);
    put_le64(blocks + 56, (uint64_t)frame->time);
    put_le64(blocks + 64, frame->tail_checksum);
    put_le32(blocks + 72, frame->record_bytes);
    put_le16(blocks + 76, (uint16_t)frame->data_blocks);
    put_le16(blocks + 78, (uint16_t)frame->descriptor_bytes);
    put_le16(blocks + 80, (uint16_t)frame->chunks);
    put_le16(blocks + 82, (uint16_t)frame->flags);
    sign_block(blocks, frame_magic, salt);
    frame->checksum = get_le64(blocks + MAGIC_SIZE);
}

/* An old frame may lead past the end of a log that has shrunk since, and still hold live chunks. */
static bool frame_fits(const struct frame *frame, const struct superblock *super)
{
    uint64_t offset = (frame->address - FIRST_SEGMENT) % super->segment_blocks;

    if (!in_segments(super, frame->address) || frame_record_offset(frame) > BLOCK)
        return false;
    return frame_blocks(frame) <= min_u64(FRAME_BLOCKS_MAX, super->segment_blocks - offset) &&
           ((frame->flags & FRAME_COLD) || frame->next >= FIRST_SEGMENT);
}

int frame_decode(const uint8_t *header, const struct superblock *super, uint64_t address,
                 struct frame *frame)
{
    if (!block_is_signed(header, frame_magic, super->salt))
        return -EBADMSG;
    frame->checksum = get_le64(header + MAGIC_SIZE);
    frame->address = get_le64(header + 16);
    frame->sequence = get_le64(header + 24);
    frame->previous = get_le64(header + 32);
    frame->durable = get_le64(header + 40);
    frame->next = get_le64(header + 48);
    frame->time = (int64_t)get_le64(header + 56);
    frame->tail_checksum = get_le64(header + 64);
    frame->record_bytes = get_le32(header + 72);
    frame->data_blocks = get_le16(header + 76);
    frame->descriptor_bytes = get_le16(header + 78);
    frame->chunks = get_le16(header + 80);
    frame->flags = get_le16(header + 82);
    return frame->address == address && frame_fits(frame, super) ? 0 : -EBADMSG;
}

int frame_next_chunk(const struct frame *frame, const uint8_t *header, size_t *offset,
                     struct journal_chunk_info *chunk)
{
    const uint8_t *descriptor = header + FRAME_FIXED_SIZE + *offset;
    size_t left = frame->descriptor_bytes - *offset;
    struct journal_row row;
    size_t size;

    if (left == 0)
        return 0;
    if (left < descriptor_size(0))
        return -EBADMSG;
    size = descriptor_size(get_le32(descriptor + 8 + 28));
    if (size > left)
        return -EBADMSG;
    own_numbered_key(&row.key, OWN_CHUNK, get_le64(descriptor));
    row.value = (void *)(descriptor + 8);
    row.length = row.capacity = size - 8;
    if (chunk_decode(&row, chunk) || chunk->address <= frame->address ||
        chunk->address + journal_chunk_blocks(chunk) > frame->address + 1 + frame->data_blocks)
        return -EBADMSG;
    *offset += size;
    return 1;
}

size_t change_encode(const struct journal_change *change, uint8_t *to)
{
    put_le16(to, (uint16_t)change->key_length);
    put_le32(to + 2, change->value ? (uint32_t)change->length : DELETED);
    memcpy(to + CHANGE_FIXED_SIZE, change->key, change->key_length);
    if (change->value)
        memcpy(to + CHANGE_FIXED_SIZE + change->key_length, change->value, change->length);
    return CHANGE_FIXED_SIZE + change->key_length + change->length;
}

int journal_next_change(const uint8_t *changes, size_t length, size_t *offset,
                        struct journal_change *change)
{
    uint32_t value_length;
    size_t size;

    if (*offset >= length)
        return 0;
    if (length - *offset < CHANGE_FIXED_SIZE)
        return -EBADMSG;
    value_length = get_le32(changes + *offset + 2);
    change->key_length = get_le16(changes + *offset);
    change->length = value_length == DELETED ? 0 : value_length;
    size = CHANGE_FIXED_SIZE + change->key_length + change->length;
    if (change->key_length == 0 || change->key_length > JOURNAL_KEY_MAX ||
        change->length > JOURNAL_VALUE_MAX || size > length - *offset)
        return -EBADMSG;
    change->key = changes + *offset + CHANGE_FIXED_SIZE;
    change->value = value_length == DELETED ? NULL : change->key + change->key_length;
    *offset += size;
    return 1;
}
