#include "journal/index/check_lmdb.h"

#include "util/macros.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#define MAGIC 0xBEEFC0DE
#define DATA_VERSION 1
#define PAGE_SIZE_MIN 4096
#define PAGE_SIZE_MAX 32768
#define SAMPLE_PAGES 64
#define DEPTH_MAX 32 /* of LMDB's cursor */
#define NO_PAGE SIZE_MAX

enum {
    PAGE_BRANCH = 0x01,
    PAGE_LEAF = 0x02,
    PAGE_OVERFLOW = 0x04,
    PAGE_META = 0x08,
    NODE_OVERFLOWS = 0x01,
    TREE_FLAGS = 0x7e,
    TREE_INTEGER_KEYS = 0x08,
};

struct page_header {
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

struct node_header {
    uint32_t size; /* of the value; in a branch, this and `flags` are the child's number */
    uint16_t flags;
    uint16_t key_length;
};

struct node {
    struct node_header header;
    struct lmdb_bytes key;
    const uint8_t *rest; /* the value, or the number of its overflow page */
    size_t size;         /* that it takes in the page */
};

struct page {
    struct page_header header;
    uint8_t *bytes;
    size_t nodes;
};

/* Every key under a page is at or above `low`, and below `high`. NULL data is no bound. */
struct bounds {
    struct lmdb_bytes low;
    struct lmdb_bytes high;
};

enum page_use {
    USE_FREE = 1 << 0,
    USE_TREE = 1 << 1,
};

struct walk {
    struct lmdb_reader *reader;
    const struct lmdb_meta *meta;
    enum lmdb_method method;
    size_t pages;  /* that may be in use */
    uint8_t *uses; /* enum page_use, for each of them */
    bool clash;    /* a page is both free and in a tree */

    const struct lmdb_tree *tree;
    struct lmdb_tree counted;
    lmdb_visitor *visit;
    void *context;
};

static int fault(struct walk *walk, size_t page, const char *what)
{
    if (walk->reader->faults++ == 0)
        error_set(&walk->reader->first_fault, 0, "page %zu %s", page, what);
    return 0;
}

static bool read_at(const struct lmdb_reader *reader, uint64_t offset, void *buffer, size_t length)
{
    return pread(reader->fd, buffer, length, (off_t)offset) == (ssize_t)length;
}

/* ---- The meta pages ---- */

static bool read_meta(const struct lmdb_reader *reader, uint64_t offset, struct lmdb_meta *meta)
{
    struct page_header header;

    if (!read_at(reader, offset + sizeof(header), meta, sizeof(*meta)))
        *meta = (struct lmdb_meta){0};
    return read_at(reader, offset, &header, sizeof(header)) && (header.flags & PAGE_META) &&
           meta->magic == MAGIC && meta->version == DATA_VERSION;
}

/* How many of the first pages after the meta pages bear their own number, if they have that size.
 */
static size_t count_numbered_pages(const struct lmdb_reader *reader, size_t size)
{
    struct page_header header;
    size_t count = 0;

    for (size_t number = LMDB_METAS; number < SAMPLE_PAGES; number++)
        count += read_at(reader, number * size, &header, sizeof(header)) && header.number == number;
    return count;
}

/*
 * The size is that of the machine that made the file, which may not be this one. The second meta
 * page starts there, which is surer than any one field. Failing that, the other pages show it.
 */
static size_t find_page_size(const struct lmdb_reader *reader)
{
    struct lmdb_meta meta;
    size_t likeliest = PAGE_SIZE_MIN;
    size_t most = 0;

    for (size_t size = PAGE_SIZE_MIN; size <= PAGE_SIZE_MAX; size *= 2) {
        if (read_meta(reader, size, &meta))
            return size;
    }
    for (size_t size = PAGE_SIZE_MIN; size <= PAGE_SIZE_MAX; size *= 2) {
        size_t count = count_numbered_pages(reader, size);

        if (count > most) {
            likeliest = size;
            most = count;
        }
    }
    return likeliest;
}

int lmdb_reader_init(struct lmdb_reader *reader, int fd)
{
    const struct lmdb_meta *metas = reader->metas;
    struct stat status;

    *reader = (struct lmdb_reader){.fd = fd};
    if (fstat(fd, &status))
        return -errno;
    reader->page_size = find_page_size(reader);
    reader->pages = (size_t)status.st_size / reader->page_size;
    for (unsigned i = 0; i < LMDB_METAS; i++) {
        if (!read_meta(reader, i * reader->page_size, &reader->metas[i]) ||
            metas[i].free.page_size != reader->page_size)
            reader->bad_metas = "a meta page is damaged";
    }
    reader->newest = metas[0].transaction < metas[1].transaction;

    size_t newest = metas[reader->newest].transaction;
    if (!reader->bad_metas && newest &&
        (newest % LMDB_METAS != reader->newest || metas[!reader->newest].transaction >= newest))
        reader->bad_metas = "the meta pages are out of turn";
    return 0;
}

/* ---- Pages and nodes ---- */

/* Takes a page for a tree. Returns whether its contents are to be believed. */
static bool claim(struct walk *walk, size_t number)
{
    if (number < LMDB_METAS || number >= walk->pages)
        return fault(walk, number, "is past the end");
    if (walk->uses[number] & USE_TREE)
        return fault(walk, number, "is in use twice");
    walk->uses[number] |= USE_TREE;
    if (!(walk->uses[number] & USE_FREE))
        return true;
    walk->clash = true;
    fault(walk, number, "is both free and in use");
    return walk->method == LMDB_TREE;
}

static bool read_page(const struct walk *walk, size_t number, struct page *page)
{
    const struct page_header *header = &page->header;
    size_t size = walk->reader->page_size;

    if (!read_at(walk->reader, (uint64_t)number * size, page->bytes, size))
        return false;
    memcpy(&page->header, page->bytes, sizeof(*header));
    page->nodes = (header->lower - sizeof(*header)) / sizeof(uint16_t);
    return header->number == number &&
           (header->flags == PAGE_BRANCH || header->flags == PAGE_LEAF) &&
           header->lower > sizeof(*header) && header->lower % 2 == 0 &&
           header->lower <= header->upper && header->upper <= size;
}

static bool get_node(const struct walk *walk, const struct page *page, size_t index,
                     struct node *node)
{
    size_t page_size = walk->reader->page_size;
    uint16_t offset;

    memcpy(&offset, page->bytes + sizeof(page->header) + index * sizeof(offset), sizeof(offset));
    if (offset < page->header.upper || offset % 2 || offset + sizeof(node->header) > page_size)
        return false;
    memcpy(&node->header, page->bytes + offset, sizeof(node->header));

    uint64_t size = sizeof(node->header) + node->header.key_length;
    if (page->header.flags == PAGE_LEAF) {
        if (node->header.flags & ~NODE_OVERFLOWS)
            return false;
        size += node->header.flags ? sizeof(size_t) : node->header.size;
    }
    if (offset + size > page_size)
        return false;
    node->key.data = page->bytes + offset + sizeof(node->header);
    node->key.length = node->header.key_length;
    node->rest = node->key.data + node->key.length;
    node->size = align_up(size, 2);
    return true;
}

static int compare(const struct walk *walk, struct lmdb_bytes a, struct lmdb_bytes b)
{
    size_t left;
    size_t right;

    if (walk->tree == &walk->meta->free && a.length == sizeof(left) && b.length == sizeof(right)) {
        memcpy(&left, a.data, sizeof(left));
        memcpy(&right, b.data, sizeof(right));
        return (left > right) - (left < right);
    }

    int order = memcmp(a.data, b.data, min_u64(a.length, b.length));
    return order ? order : (a.length > b.length) - (a.length < b.length);
}

/* LMDB leaves no gap between nodes, so a node that the offsets have lost shows in the sum. */
static void check_layout(struct walk *walk, const struct page *page, struct bounds bounds)
{
    bool branch = page->header.flags == PAGE_BRANCH;
    size_t number = page->header.number;
    size_t end = page->header.upper;
    struct node node;

    for (size_t i = 0; i < page->nodes; i++) {
        if (!get_node(walk, page, i, &node))
            continue;
        end += node.size;
        if (branch && i == 0)
            continue; /* its key is not used */
        if ((bounds.low.data && compare(walk, node.key, bounds.low) < (i > 0)) ||
            (bounds.high.data && compare(walk, node.key, bounds.high) >= 0))
            fault(walk, number, "has keys out of order");
        bounds.low = node.key;
    }
    if (end != walk->reader->page_size)
        fault(walk, number, "has lost track of its rows");
    if (branch && page->nodes < 2 && walk->tree == &walk->meta->main)
        fault(walk, number, "has too few children");
}

/* ---- Rows ---- */

static int visit_row(struct walk *walk, size_t page, const struct node *node, const uint8_t *value)
{
    int rc = walk->visit(walk->context, node->key, (struct lmdb_bytes){value, node->header.size});

    return rc == -EBADMSG ? fault(walk, page, "has a damaged row") : rc;
}

static int visit_overflow(struct walk *walk, const struct node *node)
{
    uint64_t page_size = walk->reader->page_size;
    struct page_header header;
    size_t number;

    memcpy(&number, node->rest, sizeof(number));
    if (!claim(walk, number))
        return 0;
    if (!read_at(walk->reader, number * page_size, &header, sizeof(header)) ||
        header.number != number || header.flags != PAGE_OVERFLOW ||
        header.span > walk->pages - number ||
        header.span * page_size < sizeof(header) + (uint64_t)node->header.size)
        return fault(walk, number, "is no overflow page");
    for (size_t i = 1; i < header.span; i++) {
        if (!claim(walk, number + i))
            return 0;
    }
    walk->counted.overflows += header.span;

    uint8_t *value = malloc(node->header.size + 1UL);
    if (!value)
        return -ENOMEM;

    int rc = read_at(walk->reader, number * page_size + sizeof(header), value, node->header.size)
                 ? visit_row(walk, number, node, value)
                 : fault(walk, number, "cannot be read");
    free(value);
    return rc;
}

static int walk_leaf(struct walk *walk, const struct page *page)
{
    struct node node;
    int rc = 0;

    walk->counted.leaves++;
    walk->counted.entries += page->nodes;
    for (size_t i = 0; i < page->nodes && !rc; i++) {
        if (!get_node(walk, page, i, &node))
            fault(walk, page->header.number, "has a row out of bounds");
        else if (node.header.flags)
            rc = visit_overflow(walk, &node);
        else
            rc = visit_row(walk, page->header.number, &node, node.rest);
    }
    return rc;
}

/* ---- Trees ---- */

static int walk_page(struct walk *walk, size_t number, unsigned depth, struct bounds bounds);

static int walk_branch(struct walk *walk, const struct page *page, unsigned depth,
                       struct bounds bounds)
{
    struct node node;
    struct node next;
    int rc = 0;

    walk->counted.branches++;
    for (size_t i = 0; i < page->nodes && !rc; i++) {
        struct bounds inner = bounds;

        if (!get_node(walk, page, i, &node)) {
            fault(walk, page->header.number, "has a child out of bounds");
            continue;
        }
        if (i > 0)
            inner.low = node.key;
        if (i + 1 < page->nodes && get_node(walk, page, i + 1, &next))
            inner.high = next.key;
        rc = walk_page(walk, (size_t)(node.header.size | (uint64_t)node.header.flags << 32),
                       depth + 1, inner);
    }
    return rc;
}

static int walk_page(struct walk *walk, size_t number, unsigned depth, struct bounds bounds)
{
    if (depth > DEPTH_MAX)
        return fault(walk, number, "is too deep");
    if (!claim(walk, number))
        return 0;

    struct page page = {.bytes = malloc(walk->reader->page_size)};
    int rc = 0;

    if (!page.bytes)
        return -ENOMEM;
    if (read_page(walk, number, &page)) {
        bool leaf = page.header.flags == PAGE_LEAF;

        if (leaf != (depth == walk->tree->depth))
            fault(walk, number, "is at the wrong depth");
        check_layout(walk, &page, bounds);
        rc = leaf ? walk_leaf(walk, &page) : walk_branch(walk, &page, depth, bounds);
    } else {
        fault(walk, number, "has a damaged header");
    }
    free(page.bytes);
    return rc;
}

static int walk_tree(struct walk *walk, const struct lmdb_tree *tree, uint16_t flags,
                     lmdb_visitor *visit, void *context)
{
    const struct lmdb_tree *counted = &walk->counted;
    size_t meta = (size_t)(walk->meta - walk->reader->metas);
    int rc = 0;

    walk->tree = tree;
    walk->counted = (struct lmdb_tree){0};
    walk->visit = visit;
    walk->context = context;
    if (tree->root != NO_PAGE)
        rc = walk_page(walk, tree->root, 1, (struct bounds){0});
    if ((tree->flags & TREE_FLAGS) != flags || (tree->root == NO_PAGE && tree->depth) ||
        counted->entries != tree->entries || counted->leaves != tree->leaves ||
        counted->branches != tree->branches || counted->overflows != tree->overflows)
        fault(walk, meta, "does not describe its tree");
    return rc;
}

/* A row of the free list is a transaction's number, and a count of pages before their numbers. */
static int mark_free(void *context, struct lmdb_bytes key, struct lmdb_bytes value)
{
    struct walk *walk = context;
    size_t transaction;
    size_t count;
    size_t last = NO_PAGE;

    if (key.length != sizeof(transaction) || value.length < sizeof(count))
        return -EBADMSG;
    memcpy(&transaction, key.data, sizeof(transaction));
    memcpy(&count, value.data, sizeof(count));
    if (count >= value.length / sizeof(count))
        return -EBADMSG;
    for (size_t i = 1, number; i <= count; i++, last = number) {
        memcpy(&number, value.data + i * sizeof(number), sizeof(number));
        if (number < LMDB_METAS || number > walk->meta->last_page || number >= last ||
            (number < walk->pages && walk->uses[number]))
            return -EBADMSG;
        if (number < walk->pages)
            walk->uses[number] = USE_FREE;
    }
    return transaction > walk->meta->transaction ? -EBADMSG : 0;
}

/* A leaf that is neither free nor in a tree must have hung from a branch that is damaged. */
static int walk_strays(struct walk *walk)
{
    struct page page = {.bytes = malloc(walk->reader->page_size)};
    int rc = page.bytes ? 0 : -ENOMEM;

    for (size_t number = LMDB_METAS; number < walk->pages && !rc; number++) {
        if (!walk->uses[number] && read_page(walk, number, &page) && page.header.flags == PAGE_LEAF)
            rc = walk_leaf(walk, &page);
    }
    free(page.bytes);
    return rc;
}

static int walk_both(struct walk *walk, lmdb_visitor *visit, void *context)
{
    struct lmdb_reader *reader = walk->reader;
    int rc = walk_tree(walk, &walk->meta->free, TREE_INTEGER_KEYS, mark_free, walk);
    bool sound_free_list = reader->faults == 0;

    if (!rc)
        rc = walk_tree(walk, &walk->meta->main, 0, visit, context);
    if (!rc && sound_free_list &&
        (walk->method == LMDB_NOT_FREE || (walk->method == LMDB_CAUTIOUS && !walk->clash)))
        rc = walk_strays(walk);
    return rc;
}

int lmdb_walk(struct lmdb_reader *reader, unsigned meta, enum lmdb_method method,
              lmdb_visitor *visit, void *context)
{
    struct walk walk = {.reader = reader, .meta = &reader->metas[meta], .method = method};

    walk.pages = walk.meta->last_page < reader->pages ? walk.meta->last_page + 1 : reader->pages;
    walk.uses = calloc(walk.pages + 1, 1);
    if (!walk.uses)
        return -ENOMEM;
    reader->faults = 0;

    int rc = walk_both(&walk, visit, context);
    free(walk.uses);
    return rc;
}
