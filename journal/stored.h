/* Chunks and row changes as they are once decoded. Every function is pure. */
#ifndef JOURNAL_STORED_H
#define JOURNAL_STORED_H

#include "journal/journal.h"

struct journal_chunk_info {
    uint64_t id;
    uint64_t address;
    uint64_t owner;
    uint64_t first_page;
    unsigned pages;
    unsigned flags;            /* JOURNAL_COMPRESS only if it is stored compressed */
    uint32_t compressed_bytes; /* or 0 */
    uint32_t tiny_bytes;       /* or 0: the start of its one page, which is in its row */
    uint32_t stored;           /* bit i: page i is in the log. The cleaner drops dead ones. */
    uint32_t references[JOURNAL_CHUNK_PAGES];
    uint64_t checksums[JOURNAL_CHUNK_PAGES]; /* of the pages that have references */
};

/* The blocks that it covers in the log. */
unsigned journal_chunk_blocks(const struct journal_chunk_info *chunk);

/* The blocks that it adds to the live count: its referenced pages, or all if it is compressed. */
unsigned journal_chunk_live(const struct journal_chunk_info *chunk);

/* The block that holds a stored page; for a compressed chunk its first, for a tiny one 0. */
uint64_t journal_page_address(const struct journal_chunk_info *chunk, unsigned page);

struct journal_change {
    const uint8_t *key;
    size_t key_length;
    const uint8_t *value; /* NULL if the row is deleted */
    size_t length;
};

/* Decodes the change at `*offset`, and moves that on. Returns 1, 0 at the end, or -EBADMSG. */
int journal_next_change(const uint8_t *changes, size_t length, size_t *offset,
                        struct journal_change *change);

/* What one of the journal's own rows holds, such as "chunk" or "segment"; NULL for any other. */
const char *journal_key_kind(const uint8_t *key, size_t length);

#endif
