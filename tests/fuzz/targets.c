#include "tests/fuzz/targets.h"

#include "fs/format/format_history.h"
#include "journal/archive/ring.h"
#include "journal/format/run.h"
#include "journal/index/check_lmdb.h"
#include "journal/index/tree_private.h"
#include "tests/fuzz/stream.h"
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

/* Of its exact length, so that a read past its end is caught. */
static uint8_t *copy_of(const uint8_t *data, size_t size)
{
    uint8_t *copy = malloc(size ? size : 1);

    require(copy);
    return memcpy(copy, data, size);
}

/* ---- "record": a run of changes, each given to every row decoder ---- */

static unsigned encodes_to(const struct journal_row *row, const uint8_t *value, size_t length)
{
    require(length == row->length && memcmp(value, row->value, length) == 0);
    return 1;
}

static unsigned decode_history_row(const struct journal_row *row)
{
    uint8_t value[SNAPSHOT_ROW_MAX];
    uint8_t table = row->key.bytes[0];
    struct snapshot snapshot;
    struct lineage lineage;
    struct journal_key key;
    struct past past;

    if (table == TABLE_SNAPSHOT && !row->value)
        return 0;
    if (table == TABLE_SNAPSHOT && lineage_decode(row, &lineage) == 0) {
        key_lineage(&key);
        lineage_encode(&lineage, value);
        encodes_to(row, value, LINEAGE_ROW_SIZE);
    } else if (table == TABLE_SNAPSHOT && snapshot_decode(row, &snapshot) == 0) {
        require(!strchr(snapshot.name, '/') && strcmp(snapshot.name, "..") != 0);
        key_snapshot(&key, snapshot.serial);
        encodes_to(row, value, snapshot_encode(&snapshot, value));
    } else if (table == TABLE_PAST && past_decode(&row->key, &past) == 0) {
        key_past(&key, &past);
    } else if (table == TABLE_CHANGED && changed_decode(&row->key, &past.serial, &past.of) == 0) {
        key_changed(&key, past.serial, &past.of);
    } else {
        return 0;
    }
    require(key_order(&key, &row->key) == 0);
    return 1;
}

static unsigned decode_filesystem_row(const struct journal_row *row)
{
    uint8_t value[ENTRY_ROW_MAX];
    struct inode_row inode;
    struct entry_row entry;
    struct extent extent;
    unsigned decoded = decode_history_row(row);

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
        require(chunk.tiny_bytes <= JOURNAL_TINY_MAX);
        if (chunk.tiny_bytes)
            memcpy(value + CHUNK_TINY_OFFSET, (uint8_t *)row->value + CHUNK_TINY_OFFSET,
                   chunk.tiny_bytes);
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
        memcpy(row.key.bytes, change.key, change.key_length);
        if (!row.value) {
            decoded += decode_history_row(&row);
            continue;
        }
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

/* ---- "run": what a frame of the archive holds, which is a sweep and then a run ---- */

/* A run may spell a value in several ways, so it is the value that must come back. */
static void require_round_trip(const struct journal_row *row)
{
    static uint8_t bytes[RUN_CHANGE_MAX];
    static uint8_t value[JOURNAL_VALUE_MAX];
    struct run_writer writer = {.bytes = bytes};
    struct run_reader reader;

    run_add(&writer,
            &(struct journal_change){row->key.bytes, row->key.length, row->value, row->length},
            packed_length(row->value, row->length));
    run_start(&reader, bytes, writer.length);
    require(run_next(&reader) == 1 && reader.next == reader.end);
    require(key_order(&reader.change.key, &row->key) == 0);
    require(run_value(&reader.change, value, sizeof(value)) == 0);
    encodes_to(row, value, reader.change.length);
}

static unsigned decode_change(const struct run_change *change)
{
    struct journal_row row = {.key = change->key,
                              .value = malloc(change->length),
                              .capacity = change->length,
                              .length = change->length};
    size_t half = (change->length + 1) / 2;
    uint8_t *start = malloc(half);
    unsigned decoded = 0;

    require(row.value && start);
    int cut = run_value(change, start, half);
    if (run_value(change, row.value, row.capacity) == 0) {
        require(cut == 0 && memcmp(start, row.value, half) == 0);
        require_round_trip(&row);
        decoded = decode_filesystem_row(&row) + decode_journal_row(&row);
    }
    free(start);
    free(row.value);
    return decoded;
}

/* Seeks the sweep's key. Where the run is as a writer makes it, that must agree with reading on. */
static void seek_in_run(const uint8_t *run, size_t size, const struct journal_key *key,
                        bool inclusive)
{
    struct run_reader skipping;
    struct run_reader reading;
    const uint8_t *expected = run;
    struct journal_key last = {0};
    bool regular = true;
    int rc;

    run_start(&skipping, run, size);
    run_start(&reading, run, size);
    for (const uint8_t *at = run; (rc = run_next(&reading)) > 0; at = reading.next) {
        const struct journal_key *found = &reading.change.key;
        size_t shared = at[0];

        regular &= shared < 0x80 && key_order(&last, found) < 0 &&
                   (shared == last.length || last.bytes[shared] != found->bytes[shared]);
        if (key_order(found, key) < inclusive)
            expected = reading.next;
        last = *found;
    }
    int skipped = run_skip(&skipping, key, inclusive);
    require(skipping.next <= skipping.end);
    require(rc < 0 || !regular || (skipped == 0 && skipping.next == expected));
}

static unsigned fuzz_run(const uint8_t *data, size_t size)
{
    uint8_t *bytes = copy_of(data, size);
    uint8_t again[SWEEP_SIZE_MAX];
    struct run_reader reader;
    struct sweep sweep;
    int used = sweep_decode(bytes, size, &sweep);
    unsigned decoded = 0;

    if (used >= 0) {
        require(sweep_encode(&sweep, again) == (size_t)used && !memcmp(again, bytes, (size_t)used));
        run_start(&reader, bytes + used, size - (size_t)used);
        while (run_next(&reader) > 0) {
            require(reader.next <= reader.end && reader.change.key.length <= JOURNAL_KEY_MAX &&
                    reader.change.length <= JOURNAL_VALUE_MAX);
            decoded += reader.change.length ? decode_change(&reader.change) : 0;
        }
        seek_in_run(bytes + used, size - (size_t)used, &sweep.key, false);
        seek_in_run(bytes + used, size - (size_t)used, &sweep.key, true);
    }
    free(bytes);
    return decoded;
}

/* ---- "anchor" ---- */

static unsigned fuzz_anchor(const uint8_t *data, size_t size)
{
    const struct superblock super = {.segment_blocks = 128, .blocks = 4096};
    static uint8_t block[BLOCK];
    static uint8_t again[BLOCK];
    struct anchor anchor;

    memset(block, 0, BLOCK);
    memcpy(block, data, min_u64(size, BLOCK));
    put_le64(block + 8, XXH3_64bits_withSeed(block + 16, BLOCK - 16, 0));
    if (anchor_decode(block, &super, &anchor))
        return 0;
    require(anchor.head == 0 || in_segments(&super, anchor.head));
    require(anchor.edition.last.sequence == 0 || in_segments(&super, anchor.edition.last.address));
    anchor_encode(&anchor, again);
    require(memcmp(again + 16, block + 16, 106 + anchor.edition.sweep.key.length) == 0);
    return 1;
}

/* ---- "head": a tree's, with the archive's note of its segments ---- */

/* A segment that is named twice in a row counts once, so the note may come back shorter. */
static unsigned decode_note(const uint8_t *data, size_t size)
{
    uint8_t *note = copy_of(data, size);
    struct ring ring = {0};
    uint8_t *again = NULL;
    size_t length;

    if (ring_decode(note, size, &ring) == 0) {
        require(ring_encode(&ring, &again, &length) == 0);
        require(length < size || (length == size && memcmp(again, note, size) == 0));
        require(ring.count == 0 || ring_obsolete(&ring, &ring.items[0].opened) < ring.count);
    }
    free(again);
    free(ring.items);
    free(note);
    return (unsigned)ring.count;
}

static unsigned fuzz_head(const uint8_t *data, size_t size)
{
    uint8_t *bytes = copy_of(data, size);
    uint8_t *again = copy_of(data, size);
    struct tree_head head;
    struct root root;
    unsigned decoded = 0;

    if (size >= 8)
        put_le64(bytes, XXH3_64bits(bytes + 8, size - 8));
    if (head_decode(bytes, size, &head, &root) == 0) {
        require(root.depth <= TREE_DEPTH_MAX && head_size(&head, &root) == size);
        head_encode(&head, &root, again);
        require(memcmp(again + 8, data + 8, size - 8) == 0);
        decoded = decode_note(head.note, head.note_length);
    }
    free(again);
    free(bytes);
    return decoded;
}

const struct fuzz_target fuzz_targets[FUZZ_TARGETS] = {
    {"record", fuzz_record}, {"block", fuzz_block}, {"index", fuzz_index},   {"run", fuzz_run},
    {"anchor", fuzz_anchor}, {"head", fuzz_head},   {"stream", fuzz_stream},
};
