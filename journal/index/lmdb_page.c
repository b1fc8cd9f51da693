#include "journal/index/lmdb_page.h"

#include "journal/format/format.h"

#include <unistd.h>

bool lmdb_read_page(int fd, size_t number, struct lmdb_page *page)
{
    const struct lmdb_page_header *header = &page->header;

    if (pread(fd, page->bytes, page->size, (off_t)number * (off_t)page->size) !=
        (ssize_t)page->size)
        return false;
    memcpy(&page->header, page->bytes, sizeof(*header));
    page->nodes = (header->lower - sizeof(*header)) / sizeof(uint16_t);
    return header->number == number &&
           (header->flags == LMDB_BRANCH || header->flags == LMDB_LEAF) &&
           header->lower > sizeof(*header) && header->lower % 2 == 0 &&
           header->lower <= header->upper && header->upper <= page->size;
}

static inline int compare(struct lmdb_bytes a, struct lmdb_bytes b, bool numbers)
{
    size_t left;
    size_t right;

    if (!numbers || a.length != sizeof(left) || b.length != sizeof(right))
        return key_compare(a.data, a.length, b.data, b.length);
    memcpy(&left, a.data, sizeof(left));
    memcpy(&right, b.data, sizeof(right));
    return (left > right) - (left < right);
}

/* A bit for each even offset in a page, and one for its end. */
struct edges {
    uint64_t words[LMDB_PAGE_SIZE_MAX / 2 / 64 + 1];
};

static void toggle(struct edges *edges, size_t offset)
{
    edges->words[offset / 2 / 64] ^= UINT64_C(1) << (offset / 2 % 64);
}

/*
 * LMDB leaves no gap between nodes. So each edge of a node is also that of another, or of the space
 * that they fill; and if their sizes add up to that space, none overlaps.
 */
const char *lmdb_layout_fault(const struct lmdb_page *page, struct lmdb_bounds bounds,
                              bool free_list)
{
    bool branch = page->header.flags == LMDB_BRANCH;
    size_t words = page->size / 2 / 64 + 1;
    size_t end = page->header.upper;
    struct lmdb_node node;
    struct edges edges;
    uint64_t unmatched = 0;

    memset(edges.words, 0, words * sizeof(*edges.words));
    toggle(&edges, page->header.upper);
    toggle(&edges, page->size);
    for (size_t i = 0; i < page->nodes; i++) {
        if (!lmdb_get_node(page, i, &node))
            return "has lost track of its rows";
        toggle(&edges, node.offset);
        toggle(&edges, node.offset + node.size);
        end += node.size;
        if (branch && i == 0)
            continue; /* its key is not used */
        if (free_list && node.key.length != sizeof(size_t))
            return "has a damaged key";
        if (bounds.low.data && compare(node.key, bounds.low, free_list) < (i > 0))
            return "has keys out of order";
        bounds.low = node.key;
    }
    if (bounds.low.data && bounds.high.data && compare(bounds.low, bounds.high, free_list) >= 0)
        return "has keys out of order";
    for (size_t i = 0; i < words; i++)
        unmatched |= edges.words[i];
    if (unmatched || end != page->size)
        return "has lost track of its rows";
    return branch && page->nodes < 2 && !free_list ? "has too few children" : NULL;
}

size_t lmdb_get_child(const struct lmdb_page *page, size_t index, struct lmdb_bounds *bounds)
{
    struct lmdb_node node;
    struct lmdb_node next;

    if (!lmdb_get_node(page, index, &node))
        return LMDB_NO_PAGE;
    if (index > 0)
        bounds->low = node.key;
    if (index + 1 < page->nodes && lmdb_get_node(page, index + 1, &next))
        bounds->high = next.key;
    return (size_t)(node.header.size | (uint64_t)node.header.flags << 32);
}

size_t lmdb_overflow_page(const struct lmdb_node *node)
{
    size_t number;

    memcpy(&number, node->rest, sizeof(number));
    return number;
}

/* A value that shrank in the transaction that wrote it keeps more pages than it needs. */
size_t lmdb_overflow_span(int fd, size_t page_size, size_t pages, const struct lmdb_node *node)
{
    size_t number = lmdb_overflow_page(node);
    struct lmdb_page_header header;

    if (number >= pages ||
        pread(fd, &header, sizeof(header), (off_t)number * (off_t)page_size) != sizeof(header) ||
        header.number != number || header.flags != LMDB_OVERFLOW || header.span > pages - number ||
        (uint64_t)header.span * page_size < sizeof(header) + (uint64_t)node->header.size)
        return 0;
    return header.span;
}
