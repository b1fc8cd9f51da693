/* Codecs for the journal's own rows, and the trailer that every row has in the index. */
#include "journal/format/format.h"

#include "journal/format/run.h"
#include "util/bytes.h"
#include "util/hash.h"
#include "util/macros.h"

#include <errno.h>
#include <zlib.h>

#define NUMBERED_KEY_SIZE 9
#define LMDB_NODE_SIZE 10
#define COUNTER_MAX (UINT64_C(1) << 56) /* past any real count, and far from overflow */

void own_key(struct journal_key *key, enum own_table table)
{
    key->bytes[0] = (uint8_t)table;
    key->length = 1;
}

void own_numbered_key(struct journal_key *key, enum own_table table, uint64_t number)
{
    key->bytes[0] = (uint8_t)table;
    put_be64(key->bytes + 1, number);
    key->length = NUMBERED_KEY_SIZE;
}

uint64_t own_key_number(const uint8_t *key, size_t length)
{
    return length == NUMBERED_KEY_SIZE ? get_be64(key + 1) : UINT64_MAX;
}

const char *journal_key_kind(const uint8_t *key, size_t length)
{
    static const char *const kinds[] = {
        [OWN_CHECKPOINT] = "checkpoint",
        [OWN_TOTALS] = "totals",
        [OWN_SEGMENT] = "segment",
        [OWN_CHUNK] = "chunk",
    };

    return length > 0 && key[0] < ARRAY_COUNT(kinds) ? kinds[key[0]] : NULL;
}

uint64_t page_checksum(const void *page)
{
    return XXH3_64bits(page, BLOCK);
}

uint32_t chunk_live_mask(const struct journal_chunk_info *chunk)
{
    uint32_t mask = 0;

    for (unsigned page = 0; page < chunk->pages && page < JOURNAL_CHUNK_PAGES; page++)
        mask |= (uint32_t)(chunk->references[page] != 0) << page;
    return mask;
}

unsigned journal_chunk_blocks(const struct journal_chunk_info *chunk)
{
    if (chunk->tiny_bytes)
        return 0;
    if (chunk->compressed_bytes)
        return (unsigned)divide_up(chunk->compressed_bytes, BLOCK);
    return (unsigned)__builtin_popcount(chunk->stored);
}

unsigned journal_chunk_live(const struct journal_chunk_info *chunk)
{
    unsigned pages = (unsigned)__builtin_popcount(chunk_live_mask(chunk));

    return pages && (chunk->compressed_bytes || chunk->tiny_bytes) ? journal_chunk_blocks(chunk)
                                                                   : pages;
}

uint64_t journal_page_address(const struct journal_chunk_info *chunk, unsigned page)
{
    if (chunk->compressed_bytes)
        return chunk->address;
    return chunk->address + (unsigned)__builtin_popcount(chunk->stored & page_mask(page));
}

size_t chunk_encode(const struct journal_chunk_info *chunk, uint8_t *value)
{
    size_t length = CHUNK_FIXED_SIZE;

    put_le64(value, chunk->address);
    put_le64(value + 8, chunk->owner);
    put_le64(value + 16, chunk->first_page);
    put_le32(value + 24, chunk->stored);
    put_le32(value + 28, chunk_live_mask(chunk));
    put_le32(value + 32, chunk->compressed_bytes | chunk->tiny_bytes);
    put_le16(value + 36, (uint16_t)chunk->pages);
    put_le16(value + 38, (uint16_t)chunk->flags);
    for (unsigned page = 0; page < chunk->pages; page++) {
        if (!chunk->references[page])
            continue;
        put_le64(value + length, chunk->checksums[page]);
        put_le32(value + length + 8, chunk->references[page]);
        length += CHUNK_PAGE_SIZE;
    }
    return length + chunk->tiny_bytes;
}

static bool chunk_is_valid(const struct journal_chunk_info *chunk, uint32_t live)
{
    if (chunk->id == 0 || chunk->pages == 0 || chunk->pages > JOURNAL_CHUNK_PAGES)
        return false;
    if (live == 0 || (live & ~chunk->stored) || (chunk->stored & ~page_mask(chunk->pages)))
        return false;
    if (chunk->flags & JOURNAL_TINY)
        return chunk->address == 0 && chunk->pages == 1 && !(chunk->flags & JOURNAL_COMPRESS) &&
               chunk->tiny_bytes > 0 && chunk->tiny_bytes <= JOURNAL_TINY_MAX;
    if (chunk->address <= FIRST_SEGMENT || chunk->address > COUNTER_MAX)
        return false;
    if (!(chunk->flags & JOURNAL_COMPRESS))
        return chunk->compressed_bytes == 0;
    return chunk->compressed_bytes > 0 && chunk->compressed_bytes <= (chunk->pages - 1) * BLOCK;
}

int chunk_decode(const struct journal_row *row, struct journal_chunk_info *chunk)
{
    const uint8_t *value = row->value;
    uint32_t live;

    if (row->key.length != NUMBERED_KEY_SIZE || row->length < CHUNK_FIXED_SIZE ||
        row->length > CHUNK_ROW_MAX)
        return -EBADMSG;
    *chunk = (struct journal_chunk_info){
        .id = get_be64(row->key.bytes + 1),
        .address = get_le64(value),
        .owner = get_le64(value + 8),
        .first_page = get_le64(value + 16),
        .stored = get_le32(value + 24),
        .pages = get_le16(value + 36),
        .flags = get_le16(value + 38),
    };
    *(chunk->flags & JOURNAL_TINY ? &chunk->tiny_bytes : &chunk->compressed_bytes) =
        get_le32(value + 32);
    live = get_le32(value + 28);
    if (!chunk_is_valid(chunk, live) ||
        row->length != CHUNK_FIXED_SIZE + (size_t)__builtin_popcount(live) * CHUNK_PAGE_SIZE +
                           chunk->tiny_bytes)
        return -EBADMSG;
    value += CHUNK_FIXED_SIZE;
    for (uint32_t left = live; left; left &= left - 1, value += CHUNK_PAGE_SIZE) {
        chunk->checksums[__builtin_ctz(left)] = get_le64(value);
        chunk->references[__builtin_ctz(left)] = get_le32(value + 8);
    }
    return chunk_live_mask(chunk) == live ? 0 : -EBADMSG;
}

int chunk_inflate(const struct journal_chunk_info *chunk, const void *blocks, void *pages)
{
    uLongf length = chunk->pages * BLOCK;
    int rc = uncompress(pages, &length, blocks, chunk->compressed_bytes);

    if (rc == Z_MEM_ERROR)
        return -ENOMEM;
    return rc == Z_OK && length == chunk->pages * BLOCK ? 0 : -EBADMSG;
}

void checkpoint_encode(const struct checkpoint *checkpoint, uint8_t value[CHECKPOINT_ROW_SIZE])
{
    put_le64(value, checkpoint->salt);
    put_le64(value + 8, checkpoint->start.address);
    put_le64(value + 16, checkpoint->start.sequence);
    put_le64(value + 24, checkpoint->start.previous);
    put_le64(value + 32, checkpoint->reach);
    put_le64(value + 40, checkpoint->next_chunk);
    put_le64(value + 48, checkpoint->fresh);
    put_le64(value + 56, checkpoint->rows);
    put_le64(value + 64, checkpoint->sum);
}

int checkpoint_decode(const struct journal_row *row, struct checkpoint *checkpoint)
{
    const uint8_t *value = row->value;

    if (row->length != CHECKPOINT_ROW_SIZE)
        return -EBADMSG;
    checkpoint->salt = get_le64(value);
    checkpoint->start.address = get_le64(value + 8);
    checkpoint->start.sequence = get_le64(value + 16);
    checkpoint->start.previous = get_le64(value + 24);
    checkpoint->reach = get_le64(value + 32);
    checkpoint->next_chunk = get_le64(value + 40);
    checkpoint->fresh = get_le64(value + 48);
    checkpoint->rows = get_le64(value + 56);
    checkpoint->sum = get_le64(value + 64);
    return checkpoint->start.sequence == 0 ? -EBADMSG : 0;
}

void totals_encode(const struct totals *totals, uint8_t value[TOTALS_ROW_SIZE])
{
    put_le64(value, totals->live);
    put_le64(value + 8, totals->held);
    put_le64(value + 16, totals->row_bytes);
    put_le64(value + 24, totals->clock);
}

int totals_decode(const struct journal_row *row, struct totals *totals)
{
    const uint8_t *value = row->value;

    if (row->length != TOTALS_ROW_SIZE)
        return -EBADMSG;
    totals->live = get_le64(value);
    totals->held = get_le64(value + 8);
    totals->row_bytes = get_le64(value + 16);
    totals->clock = get_le64(value + 24);
    return (totals->live | totals->held | totals->row_bytes) < COUNTER_MAX ? 0 : -EBADMSG;
}

void usage_encode(const struct usage *usage, uint8_t value[USAGE_ROW_SIZE])
{
    put_le64(value, usage->stamp);
    put_le32(value + 8, usage->live);
}

int usage_decode(const void *value, size_t length, struct usage *usage)
{
    if (length != USAGE_ROW_SIZE)
        return -EBADMSG;
    usage->stamp = get_le64(value);
    usage->live = get_le32((const uint8_t *)value + 8);
    return usage->live > 0 && usage->live < SEGMENT_BLOCKS_MAX ? 0 : -EBADMSG;
}

uint64_t row_size(const struct journal_row *row)
{
    return row->key.length + row->length + ROW_TRAILER_SIZE + LMDB_NODE_SIZE;
}

uint64_t row_price(const struct superblock *super, const struct journal_row *row)
{
    if (row->key.bytes[0] < OWN_CHUNK)
        return 0;
    if (has_archive(super))
        return run_price(row->key.length, row->packed);
    return row_size(row);
}

uint64_t row_trailer(const void *key, size_t key_length, const void *value, size_t length)
{
    uint64_t key_hash = XXH3_64bits(key, key_length);

    return XXH3_64bits_withSeed(value, length, key_hash) << 32 | (uint32_t)key_hash;
}

bool row_key_is_sound(const void *key, size_t key_length, const void *stored, size_t length)
{
    if (key_length == 0 || key_length > JOURNAL_KEY_MAX || length < ROW_TRAILER_SIZE ||
        length > JOURNAL_VALUE_MAX + ROW_TRAILER_SIZE)
        return false;
    return get_le32((const uint8_t *)stored + length - ROW_TRAILER_SIZE) ==
           (uint32_t)XXH3_64bits(key, key_length);
}

bool row_is_sound(const void *key, size_t key_length, const void *stored, size_t length)
{
    if (!row_key_is_sound(key, key_length, stored, length))
        return false;
    length -= ROW_TRAILER_SIZE;
    return get_le64((const uint8_t *)stored + length) ==
           row_trailer(key, key_length, stored, length);
}
