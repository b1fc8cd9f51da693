#include "journal/index/check_lmdb.h"

#include "util/macros.h"

#include <errno.h>
#include <fcntl.h>
#include <stdckdint.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#define MAGIC 0xBEEFC0DE
#define DATA_VERSION 1
#define SAMPLE_PAGES 64
#define TREE_FLAGS 0x7e
#define TREE_INTEGER_KEYS 0x08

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
    size_t free_pages;
    bool clash; /* a page is both free and in a tree */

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
    struct lmdb_page_header header;

    if (!read_at(reader, offset + sizeof(header), meta, sizeof(*meta)))
        *meta = (struct lmdb_meta){0};
    return read_at(reader, offset, &header, sizeof(header)) && (header.flags & LMDB_META) &&
           meta->magic == MAGIC && meta->version == DATA_VERSION;
}

/* How many of the first pages after the meta pages bear their own number, if they have that size.
 */
static size_t count_numbered_pages(const struct lmdb_reader *reader, size_t size)
{
    struct lmdb_page_header header;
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
    size_t likeliest = LMDB_PAGE_SIZE_MIN;
    size_t most = 0;

    for (size_t size = LMDB_PAGE_SIZE_MIN; size <= LMDB_PAGE_SIZE_MAX; size *= 2) {
        if (read_meta(reader, size, &meta))
            return size;
    }
    for (size_t size = LMDB_PAGE_SIZE_MIN; size <= LMDB_PAGE_SIZE_MAX; size *= 2) {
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

/* ---- Pages ---- */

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

static bool new_page(const struct walk *walk, struct lmdb_page *page)
{
    *page = (struct lmdb_page){.size = walk->reader->page_size};
    page->bytes = malloc(page->size);
    return page->bytes;
}

/* ---- Rows ---- */

static int visit_row(struct walk *walk, size_t page, const struct lmdb_node *node,
                     const uint8_t *value)
{
    int rc = walk->visit(walk->context, node->key, (struct lmdb_bytes){value, node->header.size});

    return rc == -EBADMSG ? fault(walk, page, "has a damaged row") : rc;
}

static int visit_overflow(struct walk *walk, const struct lmdb_node *node)
{
    const struct lmdb_reader *reader = walk->reader;
    size_t number = lmdb_overflow_page(node);

    if (!claim(walk, number))
        return 0;

    size_t span = lmdb_overflow_span(reader->fd, reader->page_size, walk->pages, node);
    if (span == 0)
        return fault(walk, number, "is no overflow page");
    for (size_t i = 1; i < span; i++) {
        if (!claim(walk, number + i))
            return 0;
    }
    walk->counted.overflows += span;

    uint64_t offset = (uint64_t)number * reader->page_size + sizeof(struct lmdb_page_header);
    uint8_t *value = malloc(node->header.size + 1UL);
    if (!value)
        return -ENOMEM;

    int rc = read_at(reader, offset, value, node->header.size)
                 ? visit_row(walk, number, node, value)
                 : fault(walk, number, "cannot be read");
    free(value);
    return rc;
}

static int walk_leaf(struct walk *walk, const struct lmdb_page *page)
{
    struct lmdb_node node;
    int rc = 0;

    walk->counted.leaves++;
    walk->counted.entries += page->nodes;
    for (size_t i = 0; i < page->nodes && !rc; i++) {
        if (!lmdb_get_node(page, i, &node))
            fault(walk, page->header.number, "has a row out of bounds");
        else if (node.header.flags)
            rc = visit_overflow(walk, &node);
        else
            rc = visit_row(walk, page->header.number, &node, node.rest);
    }
    return rc;
}

/* ---- Trees ---- */

static int walk_page(struct walk *walk, size_t number, unsigned depth, struct lmdb_bounds bounds);

/* The pages of a tree lie anywhere, and on a cold disk each would cost a wait of its own. */
static void read_children_ahead(const struct walk *walk, const struct lmdb_page *page)
{
    off_t size = (off_t)page->size;
    size_t first = 0;
    size_t end = 0;

    for (size_t i = 0; i <= page->nodes; i++) {
        size_t child =
            i < page->nodes ? lmdb_get_child(page, i, &(struct lmdb_bounds){0}) : LMDB_NO_PAGE;

        if (child != end) {
            if (first < end && end <= walk->pages)
                posix_fadvise(walk->reader->fd, (off_t)first * size, (off_t)(end - first) * size,
                              POSIX_FADV_WILLNEED);
            first = child;
        }
        end = child + 1;
    }
}

static int walk_branch(struct walk *walk, const struct lmdb_page *page, unsigned depth,
                       struct lmdb_bounds bounds)
{
    int rc = 0;

    walk->counted.branches++;
    read_children_ahead(walk, page);
    for (size_t i = 0; i < page->nodes && !rc; i++) {
        struct lmdb_bounds inner = bounds;
        size_t child = lmdb_get_child(page, i, &inner);

        if (child == LMDB_NO_PAGE)
            fault(walk, page->header.number, "has a child out of bounds");
        else
            rc = walk_page(walk, child, depth + 1, inner);
    }
    return rc;
}

static int walk_page(struct walk *walk, size_t number, unsigned depth, struct lmdb_bounds bounds)
{
    if (depth > LMDB_DEPTH_MAX)
        return fault(walk, number, "is too deep");
    if (!claim(walk, number))
        return 0;

    struct lmdb_page page;
    int rc = 0;

    if (!new_page(walk, &page))
        return -ENOMEM;
    if (lmdb_read_page(walk->reader->fd, number, &page)) {
        bool leaf = page.header.flags == LMDB_LEAF;
        const char *wrong = lmdb_layout_fault(&page, bounds, walk->tree == &walk->meta->free);

        if (leaf != (depth == walk->tree->depth))
            fault(walk, number, "is at the wrong depth");
        if (wrong)
            fault(walk, number, wrong);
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
    if (tree->root != LMDB_NO_PAGE)
        rc = walk_page(walk, tree->root, 1, (struct lmdb_bounds){0});
    if ((tree->flags & TREE_FLAGS) != flags || (tree->root == LMDB_NO_PAGE && tree->depth) ||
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
    size_t last = LMDB_NO_PAGE;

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
    walk->free_pages += count;
    /* LMDB takes 0 to mean that it has used no row yet, and would use these pages twice. */
    return transaction == 0 || transaction > walk->meta->transaction ? -EBADMSG : 0;
}

/* A leaf that is neither free nor in a tree must have hung from a branch that is damaged. */
static int walk_strays(struct walk *walk)
{
    struct lmdb_page page;
    int rc = new_page(walk, &page) ? 0 : -ENOMEM;

    for (size_t number = LMDB_METAS; number < walk->pages && !rc; number++) {
        if (!walk->uses[number] && lmdb_read_page(walk->reader->fd, number, &page) &&
            page.header.flags == LMDB_LEAF)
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

static int walk_init(struct walk *walk, struct lmdb_reader *reader, unsigned meta,
                     enum lmdb_method method)
{
    *walk = (struct walk){.reader = reader, .meta = &reader->metas[meta], .method = method};
    walk->pages = walk->meta->last_page < reader->pages ? walk->meta->last_page + 1 : reader->pages;
    walk->uses = calloc(walk->pages + 1, 1);
    reader->faults = 0;
    return walk->uses ? 0 : -ENOMEM;
}

int lmdb_walk(struct lmdb_reader *reader, unsigned meta, enum lmdb_method method,
              lmdb_visitor *visit, void *context)
{
    struct walk walk;

    if (walk_init(&walk, reader, meta, method))
        return -ENOMEM;

    int rc = walk_both(&walk, visit, context);
    free(walk.uses);
    return rc;
}

/* Takes a tree's pages from a count, if that has so many. */
static bool take_pages(size_t *count, const struct lmdb_tree *tree)
{
    return !ckd_sub(count, *count, tree->branches) && !ckd_sub(count, *count, tree->leaves) &&
           !ckd_sub(count, *count, tree->overflows);
}

/* LMDB takes new pages from beyond `last_page`, so one that is too low costs pages in use. */
static bool is_plausible(const struct walk *walk)
{
    const struct lmdb_tree *tree = &walk->meta->main;
    size_t count = walk->pages - walk->free_pages;

    return take_pages(&count, &walk->meta->free) && take_pages(&count, tree) &&
           count >= LMDB_METAS && !(tree->flags & TREE_FLAGS) && tree->depth <= LMDB_DEPTH_MAX &&
           (tree->root == LMDB_NO_PAGE) == (tree->depth == 0);
}

int lmdb_check_allocator(struct lmdb_reader *reader, uint8_t **uses)
{
    struct walk walk;

    if (reader->bad_metas || reader->metas[reader->newest].last_page >= reader->pages)
        return -EBADMSG;
    if (walk_init(&walk, reader, reader->newest, LMDB_TREE))
        return -ENOMEM;

    int rc = walk_tree(&walk, &walk.meta->free, TREE_INTEGER_KEYS, mark_free, &walk);
    if (!rc && (reader->faults || !is_plausible(&walk)))
        rc = -EBADMSG;
    if (rc)
        free(walk.uses);
    else
        *uses = walk.uses;
    return rc;
}
