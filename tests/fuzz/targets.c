#include "tests/fuzz/targets.h"

#include "fs/format/format.h"
#include "journal/format/format.h"
#include "journal/index/check_lmdb.h"
#include "util/bytes.h"
#include "util/hash.h"
#include "util/macros.h"

#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

static void require(bool truth)
{
    if (!truth)
        abort();
}

/* ---- "record": a run of changes, each given to every row decoder ---- */

static unsigned encodes_to(const struct journal_row *row, const uint8_t *value, size_t length)
{
    require(length == row->length && memcmp(value, row->value, length) == 0);
    return 1;
}

static unsigned decode_filesystem_row(const struct journal_row *row)
{
    uint8_t value[ENTRY_ROW_MAX];
    struct inode_row inode;
    struct entry_row entry;
    struct extent extent;
    unsigned decoded = 0;

    if (inode_row_decode(row, &inode) == 0) {
        inode_row_encode(&inode, value);
        decoded += encodes_to(row, value, INODE_ROW_SIZE);
    }
    if (entry_row_decode(row, &entry) == 0) {
        enum row_type type = row->key.bytes[KEY_INODE_PREFIX] == ROW_NAME ? ROW_NAME : ROW_ORDER;

        require(!strchr(entry.name, '/') && strcmp(entry.name, "..") != 0);
        decoded += encodes_to(row, value, entry_row_encode(&entry, type, value));
    }
    if (extent_decode(row, &extent) == 0) {
        extent_encode(&extent, value);
        decoded += encodes_to(row, value, EXTENT_ROW_SIZE);
    }
    return decoded;
}

static unsigned decode_journal_row(const struct journal_row *row)
{
    uint8_t value[CHUNK_ROW_MAX];
    struct journal_chunk_info chunk;
    struct checkpoint checkpoint;
    struct totals totals;
    struct usage usage;
    unsigned decoded = 0;

    if (chunk_decode(row, &chunk) == 0) {
        require(journal_chunk_live(&chunk) <= journal_chunk_blocks(&chunk) &&
                journal_chunk_blocks(&chunk) <= JOURNAL_CHUNK_PAGES);
        decoded += encodes_to(row, value, chunk_encode(&chunk, value));
    }
    if (checkpoint_decode(row, &checkpoint) == 0) {
        checkpoint_encode(&checkpoint, value);
        decoded += encodes_to(row, value, CHECKPOINT_ROW_SIZE);
    }
    if (totals_decode(row, &totals) == 0) {
        totals_encode(&totals, value);
        decoded += encodes_to(row, value, TOTALS_ROW_SIZE);
    }
    if (usage_decode(row->value, row->length, &usage) == 0) {
        usage_encode(&usage, value);
        decoded += encodes_to(row, value, USAGE_ROW_SIZE);
    }
    return decoded;
}

static unsigned fuzz_record(const uint8_t *data, size_t size)
{
    struct journal_change change;
    unsigned decoded = 0;

    for (size_t offset = 0; journal_next_change(data, size, &offset, &change) > 0;) {
        /* A copy of its exact length, so that a read past its end is caught. */
        struct journal_row row = {.key.length = change.key_length,
                                  .value = change.length ? malloc(change.length) : NULL,
                                  .capacity = change.length,
                                  .length = change.length};

        require(offset <= size);
        if (!row.value)
            continue;
        memcpy(row.key.bytes, change.key, change.key_length);
        memcpy(row.value, change.value, change.length);
        decoded += decode_filesystem_row(&row) + decode_journal_row(&row);
        free(row.value);
    }
    return decoded;
}

/* ---- "block": a superblock, a seal or a frame's header, and then compressed bytes ---- */

static void inflate_chunk(const struct journal_chunk_info *chunk, const uint8_t *data, size_t size)
{
    uint8_t *blocks = calloc(journal_chunk_blocks(chunk), BLOCK);
    uint8_t *pages = malloc(chunk->pages * BLOCK);

    require(blocks && pages);
    memcpy(blocks, data, min_u64(size, chunk->compressed_bytes));
    chunk_inflate(chunk, blocks, pages);
    free(blocks);
    free(pages);
}

static unsigned decode_frame(const uint8_t *block, const uint8_t *rest, size_t rest_size)
{
    const struct superblock super = {.segment_blocks = 512, .blocks = UINT64_C(1) << 20};
    struct journal_chunk_info chunk;
    struct frame frame;
    unsigned decoded = 1;

    if (frame_decode(block, &super, get_le64(block + 16), &frame))
        return 0;
    require(frame_blocks(&frame) <= FRAME_BLOCKS_MAX);
    for (size_t offset = 0; frame_next_chunk(&frame, block, &offset, &chunk) > 0; decoded++) {
        require(chunk.address + journal_chunk_blocks(&chunk) <=
                frame.address + frame_blocks(&frame));
        if (chunk.compressed_bytes)
            inflate_chunk(&chunk, rest, rest_size);
    }
    return decoded + fuzz_record(block + frame_record_offset(&frame),
                                 frame.record_bytes - frame_tail_bytes(&frame));
}

static unsigned fuzz_block(const uint8_t *data, size_t size)
{
    size_t head = min_u64(size, BLOCK);
    uint8_t *block = calloc(1, BLOCK);
    struct superblock super;
    struct seal seal;
    unsigned decoded = 0;

    require(block);
    memcpy(block, data, head);
    put_le64(block + 8, XXH3_64bits_withSeed(block + 16, BLOCK - 16, 0));
    if (superblock_decode(block, &super) == 0) {
        require(segment_count(&super) >= SEGMENTS_MIN && strlen(super.label) <= JOURNAL_LABEL_MAX);
        decoded++;
    }
    decoded += seal_decode(block, 0, &seal) == 0;
    decoded += decode_frame(block, data + head, size - head);
    free(block);
    return decoded;
}

/* ---- "index": an LMDB file ---- */

static int count_sound_row(void *context, struct lmdb_bytes key, struct lmdb_bytes value)
{
    *(unsigned *)context += row_is_sound(key.data, key.length, value.data, value.length);
    return 0;
}

static unsigned fuzz_index(const uint8_t *data, size_t size)
{
    int fd = memfd_create("index", MFD_CLOEXEC);
    struct lmdb_reader reader;
    unsigned decoded = 0;

    require(write(fd, data, size) == (ssize_t)size && lmdb_reader_init(&reader, fd) == 0);
    for (unsigned meta = 0; meta < LMDB_METAS; meta++) {
        for (enum lmdb_method method = LMDB_TREE; method <= LMDB_CAUTIOUS; method++)
            require(lmdb_walk(&reader, meta, method, count_sound_row, &decoded) == 0);
    }
    close(fd);
    return decoded;
}

const struct fuzz_target fuzz_targets[FUZZ_TARGETS] = {
    {"record", fuzz_record},
    {"block", fuzz_block},
    {"index", fuzz_index},
};
