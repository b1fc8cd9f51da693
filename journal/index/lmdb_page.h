/*
 * One page of an LMDB 0.9 file, read without LMDB: in the machine's own byte order and word size,
 * of a tree with no duplicates. Nothing here trusts the bytes, or keeps any state.
 */
#ifndef JOURNAL_INDEX_LMDB_PAGE_H
#define JOURNAL_INDEX_LMDB_PAGE_H

#include "util/macros.h"

#include <stddef.h>
#include <stdint.h>
#include <string.h>

#define LMDB_PAGE_SIZE_MIN 4096
#define LMDB_PAGE_SIZE_MAX 32768
#define LMDB_DEPTH_MAX 32 /* of LMDB's cursor */
#define LMDB_NO_PAGE SIZE_MAX

enum {
    LMDB_BRANCH = 0x01,
    LMDB_LEAF = 0x02,
    LMDB_OVERFLOW = 0x04,
    LMDB_META = 0x08,
    LMDB_NODE_OVERFLOWS = 0x01,
};

/* These two are laid out as in the file. */
struct lmdb_page_header {
    size_t number;
    uint16_t unused;
    uint16_t flags;
    union {
        struct {
            uint16_t lower; /* the end of the nodes' offsets, which follow the header */
            uint16_t upper; /* the start of the nodes, which fill the rest of the page */
        };
        uint32_t span; /* of an overflow page */
    };
};

struct lmdb_node_header {
    uint32_t size; /* of the value; in a branch, this and `flags` are the child's number */
    uint16_t flags;
    uint16_t key_length;
};

struct lmdb_bytes {
    const uint8_t *data;
    size_t length;
};

struct lmdb_node {
    struct lmdb_node_header header;
    struct lmdb_bytes key;
    const uint8_t *rest; /* the value, or the number of its overflow page */
    size_t offset;
    size_t size; /* that it takes in the page */
};

struct lmdb_page {
    uint8_t *bytes; /* the caller's */
    size_t size;
    struct lmdb_page_header header;
    size_t nodes;
};

/* Every key under a page is at or above `low`, and below `high`. NULL data is no bound. */
struct lmdb_bounds {
    struct lmdb_bytes low;
    struct lmdb_bytes high;
};

/* Fills a page that has its `bytes` and `size`. False unless it has a branch's or leaf's header. */
bool lmdb_read_page(int fd, size_t number, struct lmdb_page *page);

/*
 * What is wrong with the nodes of such a page, or NULL if they fill it with no gap or overlap, and
 * are in order. The keys of the free list are numbers.
 */
const char *lmdb_layout_fault(const struct lmdb_page *page, struct lmdb_bounds bounds,
                              bool free_list);

/* False if the node does not lie within the page. */
static inline bool lmdb_get_node(const struct lmdb_page *page, size_t index, struct lmdb_node *node)
{
    uint16_t offset;

    memcpy(&offset, page->bytes + sizeof(page->header) + index * sizeof(offset), sizeof(offset));
    if (offset < page->header.upper || offset % 2 || offset + sizeof(node->header) > page->size)
        return false;
    memcpy(&node->header, page->bytes + offset, sizeof(node->header));

    uint64_t size = sizeof(node->header) + node->header.key_length;
    if (page->header.flags == LMDB_LEAF) {
        if (node->header.flags & ~LMDB_NODE_OVERFLOWS)
            return false;
        size += node->header.flags ? sizeof(size_t) : node->header.size;
    }
    if (offset + size > page->size)
        return false;
    node->key.data = page->bytes + offset + sizeof(node->header);
    node->key.length = node->header.key_length;
    node->rest = node->key.data + node->key.length;
    node->offset = offset;
    node->size = align_up(size, 2);
    return true;
}

/* Gives the number of a branch's child, and narrows the branch's bounds to it; or LMDB_NO_PAGE. */
size_t lmdb_get_child(const struct lmdb_page *page, size_t index, struct lmdb_bounds *bounds);

/* The first page of a value that overflows. */
size_t lmdb_overflow_page(const struct lmdb_node *node);

/* How many pages it takes; or 0 if its header is wrong, or they are not all below `pages`. */
size_t lmdb_overflow_span(int fd, size_t page_size, size_t pages, const struct lmdb_node *node);

#endif
