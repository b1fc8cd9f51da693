/*
 * Reads an LMDB file without LMDB, which trusts its pages and may fault or loop on damaged ones.
 * This checks every offset, reads no page twice, and carries on past damage. It knows data format 1
 * with one unnamed database, in the machine's own byte order and word size, as LMDB writes it.
 *
 * Nothing may write the file meanwhile. Damage is counted in the reader, and is no error.
 */
#ifndef JOURNAL_INDEX_CHECK_LMDB_H
#define JOURNAL_INDEX_CHECK_LMDB_H

#include "journal/index/lmdb_page.h"
#include "util/error.h"

#include <stddef.h>
#include <stdint.h>

#define LMDB_METAS 2

/* These two are laid out as in the file. */
struct lmdb_tree {
    uint32_t page_size; /* in the free list's tree only */
    uint16_t flags;
    uint16_t depth;
    size_t branches;
    size_t leaves;
    size_t overflows;
    size_t entries;
    size_t root;
};

struct lmdb_meta {
    uint32_t magic;
    uint32_t version;
    size_t address;
    size_t map_size;
    struct lmdb_tree free;
    struct lmdb_tree main;
    size_t last_page;
    size_t transaction;
};

/*
 * Returns 0 to go on, -EBADMSG to go on if the row is damaged, or another error to stop. The bytes
 * are valid during the visit.
 */
typedef int lmdb_visitor(void *context, struct lmdb_bytes key, struct lmdb_bytes value);

struct lmdb_reader {
    int fd;
    size_t page_size;
    size_t pages; /* in the file */
    struct lmdb_meta metas[LMDB_METAS];
    unsigned newest;       /* the meta page that LMDB would use */
    const char *bad_metas; /* what is wrong with the pair, or NULL */

    /* Of the last walk. */
    size_t faults;
    struct error first_fault;
};

int lmdb_reader_init(struct lmdb_reader *reader, int fd);

enum lmdb_method {
    /* The rows that LMDB would find, in order. */
    LMDB_TREE,
    /* The rows of every leaf that the free list does not name, even if the tree has lost it. */
    LMDB_NOT_FREE,
    /* Those of LMDB_TREE that are not free; and of LMDB_NOT_FREE, if the two trees never clash. */
    LMDB_CAUTIOUS,
};

/* Checks the two trees of one meta page, and visits rows of the main one. */
int lmdb_walk(struct lmdb_reader *reader, unsigned meta, enum lmdb_method method,
              lmdb_visitor *visit, void *context);

/*
 * Checks only what LMDB takes pages by: the meta pages, and the free list of the newest. Returns 0,
 * -ENOMEM or -EBADMSG. `uses`, which the caller frees, gets a byte for each page up to the last:
 * not 0 if the page is free, or holds the free list.
 */
int lmdb_check_allocator(struct lmdb_reader *reader, uint8_t **uses);

#endif
