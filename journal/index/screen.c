/*
 * LMDB works on the committed tree with some pages replaced by copies of its own, which are sound
 * if their originals were. The screen sees only the committed tree, so it must bound which of its
 * pages a call can get to (mdb_cursor_put, mdb_rebalance, mdb_node_move and mdb_page_merge).
 *
 * A put follows the key's path, and frees the key's overflow pages. A split reads no other page.
 *
 * A deletion does the same. If that leaves its leaf under a quarter full, it takes a row from a
 * sibling or merges with it. Earlier deletions may have merged any number of leaves away, but every
 * row between the key and that sibling is in the key's leaf. So the sibling lies no further off
 * than the leaves with no changed row take to add up to a quarter of a page.
 *
 * A merge that leaves a branch with one child does the same to the branch. Its sibling then holds
 * the next page beyond that child. And to move a branch's first child, LMDB goes down to the lowest
 * key under it: that way leads through pages at most a *margin* from those that were merged.
 *
 * That lowest key becomes a separator, so a later put just below it goes to the leaf before. Hence
 * a put to a leaf that is *near* a deletion is screened as one. That also keeps the bound true when
 * a put makes such a leaf lighter.
 */
#include "journal/index/screen.h"

#include "journal/format/format.h"
#include "journal/index/check_lmdb.h"

#include <errno.h>
#include <stdlib.h>

#define FILL_SHARE 4 /* LMDB's FILL_THRESHOLD is a quarter */

enum side {
    LEFT = -1,
    RIGHT = 1
};

/* A committed page that has been checked. */
struct checked {
    struct checked *parent;
    struct checked *older; /* in the screen's list */
    size_t index;          /* in the parent */
    unsigned depth;
    struct lmdb_bounds bounds;
    struct lmdb_page page; /* only a branch keeps its bytes */

    /* Of a leaf. */
    bool overflows;  /* some row does */
    bool changed;    /* a call has been let through to it */
    bool near;       /* it was checked for the sake of a deletion */
    bool surrounded; /* all that a deletion from it can get to has been checked */

    struct checked *children[];
};

struct screen {
    struct lmdb_reader reader;
    const struct lmdb_tree *tree;
    size_t pages;
    uint8_t *uses; /* not 0 for a page that is free, of the free list, or checked */
    unsigned margin;

    struct checked *root;
    struct checked *newest;
    struct checked *last;    /* the leaf of the last key */
    struct lmdb_page buffer; /* the last page read */
    int error;               /* the first; after it, no page is found */
};

static struct checked *fail(struct screen *screen, int error)
{
    if (!screen->error)
        screen->error = error;
    return NULL;
}

static bool is_leaf(const struct checked *checked)
{
    return checked->page.header.flags == LMDB_LEAF;
}

/* ---- Checking a page ---- */

/* Since no page is taken twice, LMDB meets no cycle, and frees no page that is free already. */
static bool claim(struct screen *screen, size_t number)
{
    if (number < LMDB_METAS || number >= screen->pages || screen->uses[number])
        return false;
    screen->uses[number] = 1;
    return true;
}

static bool has_overflow(const struct lmdb_page *leaf)
{
    struct lmdb_node node;

    for (size_t i = 0; i < leaf->nodes; i++) {
        if (lmdb_get_node(leaf, i, &node) && node.header.flags)
            return true;
    }
    return false;
}

static bool read_sound_page(struct screen *screen, size_t number, struct lmdb_bounds bounds)
{
    return lmdb_read_page(screen->reader.fd, number, &screen->buffer) &&
           !lmdb_layout_fault(&screen->buffer, bounds, false);
}

static struct checked *check_page(struct screen *screen, size_t number, unsigned depth,
                                  struct lmdb_bounds bounds)
{
    const struct lmdb_page *page = &screen->buffer;
    bool leaf = depth == screen->tree->depth;

    if (!claim(screen, number) || !read_sound_page(screen, number, bounds) ||
        leaf != (page->header.flags == LMDB_LEAF))
        return fail(screen, -EBADMSG);

    size_t children = leaf ? 0 : page->nodes;
    struct checked *checked =
        calloc(1, sizeof(*checked) + children * sizeof(struct checked *) + (leaf ? 0 : page->size));
    if (!checked)
        return fail(screen, -ENOMEM);
    checked->older = screen->newest;
    checked->depth = depth;
    checked->bounds = bounds;
    checked->page = *page;
    checked->page.bytes =
        leaf ? NULL : memcpy(&checked->children[children], page->bytes, page->size);
    checked->overflows = leaf && has_overflow(page);
    screen->newest = checked;
    return checked;
}

/* ---- Moving about the committed tree. Each page is checked when it is first come to. ---- */

static struct checked *child_of(struct screen *screen, struct checked *branch, size_t index)
{
    if (screen->error)
        return NULL;
    if (!branch->children[index]) {
        struct lmdb_bounds bounds = branch->bounds;
        size_t number = lmdb_get_child(&branch->page, index, &bounds);
        struct checked *child = check_page(screen, number, branch->depth + 1, bounds);

        if (!child)
            return NULL;
        child->parent = branch;
        child->index = index;
        branch->children[index] = child;
    }
    return branch->children[index];
}

/* The next page of the same depth, or NULL. */
static struct checked *beside(struct screen *screen, struct checked *checked, enum side side)
{
    struct checked *parent = checked->parent;

    if (!parent)
        return NULL;
    if (side == LEFT ? checked->index > 0 : checked->index + 1 < parent->page.nodes)
        return child_of(screen, parent, side == LEFT ? checked->index - 1 : checked->index + 1);
    parent = beside(screen, parent, side);
    return parent ? child_of(screen, parent, side == LEFT ? parent->page.nodes - 1 : 0) : NULL;
}

static int compare(struct lmdb_bytes a, struct lmdb_bytes b)
{
    return key_compare(a.data, a.length, b.data, b.length);
}

/* The last node whose key is not above `key`, or else the first. */
static size_t search(const struct lmdb_page *page, struct lmdb_bytes key)
{
    size_t low = 0;
    size_t high = page->nodes;
    struct lmdb_node node;

    while (high - low > 1) {
        size_t middle = (low + high) / 2;

        if (lmdb_get_node(page, middle, &node) && compare(node.key, key) <= 0)
            low = middle;
        else
            high = middle;
    }
    return low;
}

static bool covers(const struct checked *checked, struct lmdb_bytes key)
{
    const struct lmdb_bounds *bounds = &checked->bounds;

    return (!bounds->low.data || compare(key, bounds->low) >= 0) &&
           (!bounds->high.data || compare(key, bounds->high) < 0);
}

static struct checked *find_leaf(struct screen *screen, struct lmdb_bytes key)
{
    struct checked *checked = screen->last ? screen->last : screen->root;

    while (checked && !covers(checked, key))
        checked = checked->parent;
    while (checked && !is_leaf(checked))
        checked = child_of(screen, checked, search(&checked->page, key));
    screen->last = checked;
    return checked;
}

/* ---- What a call can get to ---- */

/* The bytes of a leaf's rows, as LMDB counts its fill. */
static size_t fill_of(const struct checked *leaf)
{
    const struct lmdb_page_header *header = &leaf->page.header;

    return leaf->page.size - sizeof(*header) - (header->upper - header->lower);
}

static bool is_underfilled(const struct screen *screen, size_t fill)
{
    return fill * FILL_SHARE < screen->buffer.size;
}

static void check_way_down(struct screen *screen, struct checked *checked)
{
    while (checked && !is_leaf(checked))
        checked = child_of(screen, checked, 0);
    if (checked)
        checked->near = true;
}

/* Checks up to `count` more pages on one side, and gives the last. */
static struct checked *widen(struct screen *screen, struct checked *edge, enum side side,
                             unsigned count)
{
    for (struct checked *next; count > 0 && (next = beside(screen, edge, side)); count--) {
        check_way_down(screen, next);
        edge = next;
    }
    return edge;
}

static void check_side(struct screen *screen, struct checked *edge, enum side side)
{
    for (size_t fill = 0; is_underfilled(screen, fill);) {
        struct checked *next = beside(screen, edge, side);

        if (!next)
            break;
        if (next->surrounded)
            return; /* and so has all that lies beyond it */
        next->near = true;
        fill += next->changed ? 0 : fill_of(next);
        edge = next;
    }
    edge = widen(screen, edge, side, screen->margin);
    while (edge->parent) {
        check_way_down(screen, edge->parent);
        edge = widen(screen, edge->parent, side, 1 + screen->margin);
    }
}

/* Finds the key's committed row, if it has one. */
static bool find_row(struct screen *screen, const struct checked *leaf, struct lmdb_bytes key,
                     struct lmdb_node *node)
{
    const struct lmdb_page *page = &screen->buffer;

    if (page->header.number != leaf->page.header.number &&
        !read_sound_page(screen, leaf->page.header.number, leaf->bounds))
        return fail(screen, -EBADMSG);
    return lmdb_get_node(page, search(page, key), node) && compare(node->key, key) == 0;
}

/* LMDB will free as many pages as the first of them says. */
static void check_overflow(struct screen *screen, const struct lmdb_node *node)
{
    size_t first = lmdb_overflow_page(node);
    size_t span = lmdb_overflow_span(screen->reader.fd, screen->buffer.size, screen->pages, node);
    bool sound = span > 0;

    for (size_t i = 0; sound && i < span; i++)
        sound = !screen->uses[first + i];
    if (!sound)
        fail(screen, -EBADMSG);
}

/* Whether LMDB will rebalance a leaf that is still as committed, if it loses the row just found. */
static bool will_rebalance(struct screen *screen, struct checked *leaf,
                           const struct lmdb_node *node)
{
    struct lmdb_node last;

    /* After the last row, its cursor moves on to the next leaf. */
    if (lmdb_get_node(&screen->buffer, leaf->page.nodes - 1, &last) && last.offset == node->offset)
        beside(screen, leaf, RIGHT);
    return is_underfilled(screen, fill_of(leaf) - node->size - sizeof(uint16_t));
}

static int screen_call(struct screen *screen, struct lmdb_bytes key, bool deletes)
{
    struct checked *leaf = screen->error ? NULL : find_leaf(screen, key);
    struct lmdb_node node;

    if (!leaf)
        return screen->error; /* or the tree is empty */

    bool untouched = !leaf->changed && !leaf->near;
    bool found = (leaf->overflows || (deletes && untouched)) && find_row(screen, leaf, key, &node);
    if (found && node.header.flags)
        check_overflow(screen, &node);
    if (deletes && untouched)
        deletes = found && will_rebalance(screen, leaf, &node);
    leaf->changed = true;
    if ((deletes || leaf->near) && !leaf->surrounded) {
        check_side(screen, leaf, LEFT);
        check_side(screen, leaf, RIGHT);
        leaf->surrounded = true;
    }
    return screen->error;
}

int screen_put(struct screen *screen, const void *key, size_t length)
{
    return screen_call(screen, (struct lmdb_bytes){key, length}, false);
}

int screen_delete(struct screen *screen, const void *key, size_t length)
{
    return screen_call(screen, (struct lmdb_bytes){key, length}, true);
}

/* ---- Beginning and ending ---- */

static int check_start(struct screen *screen, int fd)
{
    struct lmdb_reader *reader = &screen->reader;
    int rc = lmdb_reader_init(reader, fd);

    if (!rc)
        rc = lmdb_check_allocator(reader, &screen->uses);
    if (rc)
        return rc;
    screen->tree = &reader->metas[reader->newest].main;
    screen->pages = reader->metas[reader->newest].last_page + 1;
    /* A branch is also rebalanced if it is under a thousandth full, which two children can be. */
    screen->margin = reader->page_size == LMDB_PAGE_SIZE_MAX ? 3 : 2;
    screen->buffer.size = reader->page_size;
    screen->buffer.bytes = malloc(reader->page_size);
    if (!screen->buffer.bytes)
        return -ENOMEM;
    if (screen->tree->root != LMDB_NO_PAGE)
        screen->root = check_page(screen, screen->tree->root, 1, (struct lmdb_bounds){0});
    return screen->error;
}

int screen_begin(int fd, struct screen **result)
{
    struct screen *screen = calloc(1, sizeof(*screen));
    int rc = screen ? check_start(screen, fd) : -ENOMEM;

    if (rc)
        screen_end(screen);
    *result = rc ? NULL : screen;
    return rc;
}

void screen_end(struct screen *screen)
{
    if (!screen)
        return;
    while (screen->newest) {
        struct checked *checked = screen->newest;

        screen->newest = checked->older;
        free(checked);
    }
    free(screen->buffer.bytes);
    free(screen->uses);
    free(screen);
}
