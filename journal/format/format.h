/*
 * What the journal stores, and its codecs. docs/format.md gives the offsets.
 *
 * All functions are pure. A decoder checks every field that it can, and gives -EBADMSG.
 */
#ifndef JOURNAL_FORMAT_FORMAT_H
#define JOURNAL_FORMAT_FORMAT_H

#include "journal/key.h"
#include "journal/stored.h"
#include "util/bytes.h"
#include "util/macros.h"

#define BLOCK JOURNAL_PAGE_SIZE

#define LOG_NAME "log" /* the two files of a volume */
#define INDEX_NAME "index"

/* ---- The start of the log: two superblocks and two seals, then the segments ---- */

#define FORMAT_VERSION 2 /* the newest */
#define KNOWN_INCOMPATIBLE ((uint64_t)(JOURNAL_FEATURE_INODE_FLAGS | JOURNAL_FEATURE_SNAPSHOTS))
#define KNOWN_READ_ONLY_COMPATIBLE UINT64_C(0)

#define FIRST_SEGMENT 64 /* its address */
#define SEGMENT_BLOCKS_MIN 128
#define SEGMENT_BLOCKS_MAX 8192
#define SEGMENTS_MIN 16
#define SEGMENTS_MAX (UINT64_C(1) << 22)

/* Each kind of block starts with a magic number of 8 bytes, and a checksum of all after the two. */
void sign_block(uint8_t *block, const char *magic, uint64_t salt);
bool block_is_signed(const uint8_t *block, const char *magic, uint64_t salt);

static inline uint64_t superblock_address(unsigned copy)
{
    return copy ? FIRST_SEGMENT - 1 : 0;
}

static inline uint64_t seal_address(unsigned copy)
{
    return copy ? FIRST_SEGMENT - 2 : 1;
}

struct superblock {
    uint32_t version;
    uint32_t segment_blocks;
    uint64_t compatible;
    uint64_t incompatible;
    uint64_t read_only_compatible;
    uint64_t generation; /* the copy with the higher one counts */
    uint64_t blocks;     /* the log's size */
    uint64_t salt;       /* seeds the checksums of seals and frames, so no file can forge one */
    int64_t created;
    uint8_t uuid[16];
    char label[JOURNAL_LABEL_MAX + 1];
};

void superblock_encode(const struct superblock *super, uint8_t *block);

/* Also -EMEDIUMTYPE if it is not ours, and -EPROTONOSUPPORT if it is sound but too new. */
int superblock_decode(const uint8_t *block, struct superblock *super);

static inline uint64_t segment_count(const struct superblock *super)
{
    return (super->blocks - FIRST_SEGMENT) / super->segment_blocks;
}

static inline bool in_segments(const struct superblock *super, uint64_t address)
{
    return address >= FIRST_SEGMENT &&
           (address - FIRST_SEGMENT) / super->segment_blocks < segment_count(super);
}

/* Whether the log holds every row, so that the index is only a cache. */
static inline bool has_archive(const struct superblock *super)
{
    return super->version >= 2;
}

/* How far the log is known to be durable. Damage up to there is not a torn tail. */
struct seal {
    uint64_t generation;
    uint64_t durable; /* a frame's sequence */
    bool clean;       /* the volume was closed, and no frame follows */
};

void seal_encode(const struct seal *seal, uint64_t salt, uint8_t *block);
int seal_decode(const uint8_t *block, uint64_t salt, struct seal *seal);

/* ---- Chunks. The same bytes are a chunk's row and, after its id, its descriptor. ---- */

#define CHUNK_FIXED_SIZE 40
#define CHUNK_PAGE_SIZE 12 /* for each page that has references */
#define CHUNK_TINY_OFFSET (CHUNK_FIXED_SIZE + CHUNK_PAGE_SIZE) /* of a tiny one's data */
#define CHUNK_ROW_MAX (CHUNK_TINY_OFFSET + JOURNAL_TINY_MAX)

uint64_t page_checksum(const void *page);

/* Bits 0 to `pages` - 1. */
static inline uint32_t page_mask(unsigned pages)
{
    return (uint32_t)((UINT64_C(1) << pages) - 1);
}

/* Bit i is set if page i has references. */
uint32_t chunk_live_mask(const struct journal_chunk_info *chunk);

/* Returns the value's length. It leaves a tiny chunk's data as it finds it in `value`. */
size_t chunk_encode(const struct journal_chunk_info *chunk, uint8_t *value);
int chunk_decode(const struct journal_row *row, struct journal_chunk_info *chunk);

/* Inflates a compressed chunk's blocks into room for all of its pages. Also -ENOMEM. */
int chunk_inflate(const struct journal_chunk_info *chunk, const void *blocks, void *pages);

/* ---- Frames: a header block, the chunks' blocks, and the rest of the frame's record bytes ---- */

#define FRAME_FIXED_SIZE 88
#define FRAME_BLOCKS_MAX 257

enum frame_flag {
    FRAME_RECORD_START = 1 << 0,
    FRAME_RECORD_END = 1 << 1,
    FRAME_COLD = 1 << 2,    /* outside the chain: the cleaner's, or the archive's */
    FRAME_CHANGES = 1 << 3, /* the archive's, with changes of one checkpoint */
    FRAME_SLICE = 1 << 4,   /* the archive's, with rows that the sweep copied */
    FRAME_GOES_ON = 1 << 5, /* its keys are above those of the archive's frame before */
};

struct frame {
    uint64_t checksum; /* of the header block */
    uint64_t address;
    uint64_t sequence;
    uint64_t previous; /* the checksum of the frame before */
    uint64_t durable;
    uint64_t next; /* the address of the frame after; in the archive, of the one before */
    int64_t time;
    uint64_t tail_checksum;
    uint32_t record_bytes;
    uint32_t data_blocks;
    uint32_t descriptor_bytes;
    uint32_t chunks;
    uint32_t flags;
};

/* Where the record bytes start in the header block. */
static inline size_t frame_record_offset(const struct frame *frame)
{
    return FRAME_FIXED_SIZE + frame->descriptor_bytes;
}

/* How many record bytes did not fit the header block, and follow the data. */
size_t frame_tail_bytes(const struct frame *frame);
unsigned frame_blocks(const struct frame *frame);

/* Whether the frame has room for the chunk's descriptor and blocks. */
bool frame_has_room(const struct frame *frame, const struct journal_chunk_info *chunk);

/* Describes a chunk whose blocks follow the frame's data so far, and sets its address. */
void frame_add_chunk(struct frame *frame, uint8_t *header, struct journal_chunk_info *chunk);

/* Completes the header at the start of the frame's `blocks`, and sets both checksums. */
void frame_encode(struct frame *frame, uint64_t salt, uint8_t *blocks);

/* Accepts only a frame of this volume that was written at `address` and fits its segment. */
int frame_decode(const uint8_t *header, const struct superblock *super, uint64_t address,
                 struct frame *frame);

/* Decodes the descriptor at `*offset`, which starts at 0. Returns 1, 0 at the end, or -EBADMSG. */
int frame_next_chunk(const struct frame *frame, const uint8_t *header, size_t *offset,
                     struct journal_chunk_info *chunk);

/* ---- Records: a run of changes, which journal_next_change decodes ---- */

#define CHANGE_FIXED_SIZE 6

/* Returns the bytes written. */
size_t change_encode(const struct journal_change *change, uint8_t *to);

/* ---- The journal's own rows ---- */

enum own_table {
    OWN_CHECKPOINT = 1, /* only ever in the index */
    OWN_TOTALS,
    OWN_SEGMENT,
    OWN_CHUNK,
};

void own_key(struct journal_key *key, enum own_table table);
void own_numbered_key(struct journal_key *key, enum own_table table, uint64_t number);

/* The number in such a key, or UINT64_MAX if it has none. */
uint64_t own_key_number(const uint8_t *key, size_t length);

/* Where a frame goes, and what it must say to belong to the chain. */
struct position {
    uint64_t address; /* 0 if the log has no head */
    uint64_t sequence;
    uint64_t previous;
};

#define CHECKPOINT_ROW_SIZE 72

struct checkpoint {
    uint64_t salt; /* the log's */
    struct position start;
    uint64_t reach; /* replay must get to this frame, as the index has some changes up to it */
    uint64_t next_chunk;
    uint64_t fresh; /* no segment from this one on was ever written */
    uint64_t rows;  /* how many other rows the index has */
    uint64_t sum;   /* of their trailers, wrapping */
};

void checkpoint_encode(const struct checkpoint *checkpoint, uint8_t value[CHECKPOINT_ROW_SIZE]);
int checkpoint_decode(const struct journal_row *row, struct checkpoint *checkpoint);

#define TOTALS_ROW_SIZE 32

struct totals {
    uint64_t live; /* journal_chunk_live, over all chunks */
    uint64_t held;
    uint64_t row_bytes; /* row_price, over all rows */
    uint64_t clock;     /* blocks ever adopted */
};

void totals_encode(const struct totals *totals, uint8_t value[TOTALS_ROW_SIZE]);
int totals_decode(const struct journal_row *row, struct totals *totals);

#define USAGE_ROW_SIZE 12

/* A segment's row. One with nothing live has none. */
struct usage {
    uint32_t live;
    uint64_t stamp; /* the clock when it last gained a chunk */
};

void usage_encode(const struct usage *usage, uint8_t value[USAGE_ROW_SIZE]);
int usage_decode(const void *value, size_t length, struct usage *usage);

/* What a row takes in a flat index. */
uint64_t row_size(const struct journal_row *row);

/* What a row adds to `row_bytes`. The checkpoint, the totals and segments' rows add nothing. */
uint64_t row_price(const struct superblock *super, const struct journal_row *row);

/* ---- Rows in a flat index: the value, then a little-endian trailer ---- */

#define ROW_TRAILER_SIZE 8

/* The low half checks the key alone, and the high half both. */
uint64_t row_trailer(const void *key, size_t key_length, const void *value, size_t length);

/* Both take the value with its trailer. */
bool row_key_is_sound(const void *key, size_t key_length, const void *stored, size_t length);
bool row_is_sound(const void *key, size_t key_length, const void *stored, size_t length);

#endif
