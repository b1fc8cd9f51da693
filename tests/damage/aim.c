#include "tests/damage/aim.h"

#include "tests/support/test.h"

#include <unistd.h>

#define HEADER_SIZE sizeof(struct lmdb_page_header)
#define WORD_BITS (8 * sizeof(size_t))
#define POINTER_BITS 48
#define NEXT_ENTRIES 12

#define PICK(array, random) ((array)->items[random_below((random), (array)->count)])

#define ADD(array, item)                                                                           \
    do {                                                                                           \
        typeof((array)->items) added = ARRAY_ADD(array);                                           \
        if (!added)                                                                                \
            abort();                                                                               \
        *added = (item);                                                                           \
    } while (0)

const char *const target_names[TARGETS] = {
    "child",    "old copy",   "count",     "offset",    "size", "header",
    "overflow", "free entry", "free next", "free tree", "meta",
};

/* ---- The survey ---- */

struct lmdb_page aim_page(const struct aim *aim, size_t number)
{
    struct lmdb_page page = {.size = aim->reader.page_size};

    page.bytes = aim->bytes + number * page.size;
    memcpy(&page.header, page.bytes, HEADER_SIZE);
    page.nodes = (page.header.lower - HEADER_SIZE) / sizeof(uint16_t);
    return page;
}

static struct lmdb_node node_of(const struct lmdb_page *page, size_t index)
{
    struct lmdb_node node = {0};

    assert_true(lmdb_get_node(page, index, &node));
    return node;
}

static uint64_t bit_at(const struct aim *aim, const uint8_t *byte)
{
    return 8 * (uint64_t)(byte - aim->bytes);
}

static size_t word_at(const struct aim *aim, uint64_t offset)
{
    size_t word;

    memcpy(&word, aim->bytes + offset, sizeof(word));
    return word;
}

static void add_field(struct aim *aim, enum target target, uint64_t bit, size_t page)
{
    ADD(&aim->fields[target], ((struct flip){target, bit, page}));
}

static void survey_overflows(struct aim *aim, const struct lmdb_page *leaf)
{
    for (size_t i = 0; i < leaf->nodes; i++) {
        struct lmdb_node node = node_of(leaf, i);

        if (!node.header.flags)
            continue;

        struct lmdb_page first = aim_page(aim, lmdb_overflow_page(&node));
        const uint8_t *span = first.bytes + offsetof(struct lmdb_page_header, span);

        for (size_t j = 0; j < first.header.span; j++)
            aim->owners[first.header.number + j] = leaf->header.number;
        add_field(aim, TARGET_OVERFLOW, bit_at(aim, node.rest), leaf->header.number);
        add_field(aim, TARGET_OVERFLOW, bit_at(aim, span), leaf->header.number);
    }
}

static void survey_main(struct aim *aim, size_t number)
{
    struct lmdb_page page = aim_page(aim, number);

    aim->owners[number] = number;
    if (page.header.flags == LMDB_LEAF) {
        ADD(&aim->leaves, number);
        survey_overflows(aim, &page);
        return;
    }
    ADD(&aim->branches, number);
    for (size_t i = 0; i < page.nodes; i++)
        survey_main(aim, lmdb_get_child(&page, i, &(struct lmdb_bounds){0}));
}

static void survey_free_row(struct aim *aim, const struct lmdb_node *node)
{
    uint64_t value = node->header.flags
                         ? lmdb_overflow_page(node) * aim->reader.page_size + HEADER_SIZE
                         : (uint64_t)(node->rest - aim->bytes);

    add_field(aim, TARGET_FREE_TREE, bit_at(aim, node->key.data), 0);
    add_field(aim, TARGET_FREE_TREE, bit_at(aim, node->rest), 0);
    add_field(aim, TARGET_FREE_TREE, 8 * value, 0);
    for (size_t i = word_at(aim, value); i > 0; i--)
        ADD(&aim->free_entries, value + i * sizeof(size_t));
}

static void survey_free(struct aim *aim, size_t number)
{
    struct lmdb_page page = aim_page(aim, number);

    ADD(&aim->free_tree, number);
    for (size_t i = 0; i < page.nodes; i++) {
        struct lmdb_node node = node_of(&page, i);

        if (page.header.flags == LMDB_LEAF)
            survey_free_row(aim, &node);
        else
            survey_free(aim, lmdb_get_child(&page, i, &(struct lmdb_bounds){0}));
    }
}

static bool is_old_copy(const struct aim *aim, size_t number, struct lmdb_bounds bounds)
{
    if (number < LMDB_METAS || number >= aim->pages || aim->owners[number])
        return false;

    struct lmdb_page page = {.bytes = malloc(aim->reader.page_size), .size = aim->reader.page_size};
    bool fits =
        lmdb_read_page(aim->reader.fd, number, &page) && !lmdb_layout_fault(&page, bounds, false);

    free(page.bytes);
    return fits;
}

static void find_old_copies(struct aim *aim, const struct lmdb_page *branch)
{
    for (size_t i = 1; i + 1 < branch->nodes; i++) {
        struct lmdb_bounds bounds = {0};
        size_t child = lmdb_get_child(branch, i, &bounds);
        uint64_t pointer = bit_at(aim, branch->bytes + node_of(branch, i).offset);

        for (unsigned bit = 0; aim->pages >> bit; bit++) {
            if (is_old_copy(aim, child ^ (size_t)1 << bit, bounds))
                add_field(aim, TARGET_OLD_COPY, pointer + bit, child);
        }
    }
}

static void find_next_entries(struct aim *aim)
{
    for (size_t i = 0; i < min_u64(NEXT_ENTRIES, aim->free_entries.count); i++) {
        uint64_t offset = aim->free_entries.items[i];

        for (unsigned bit = 0; aim->pages >> bit; bit++) {
            size_t named = word_at(aim, offset) ^ (size_t)1 << bit;

            if (named < aim->pages && aim->owners[named])
                add_field(aim, TARGET_FREE_NEXT, 8 * offset + bit, 0);
        }
    }
}

void aim_init(struct aim *aim, int fd)
{
    *aim = (struct aim){0};
    assert_ok(lmdb_reader_init(&aim->reader, fd));
    aim->meta = &aim->reader.metas[aim->reader.newest];
    aim->pages = aim->meta->last_page + 1;

    size_t length = aim->pages * aim->reader.page_size;
    aim->bytes = malloc(length);
    aim->owners = calloc(aim->pages, sizeof(*aim->owners));
    assert_int_equal(pread(fd, aim->bytes, length, 0), length);
    survey_main(aim, aim->meta->main.root);
    survey_free(aim, aim->meta->free.root);
    for (size_t i = 0; i < aim->branches.count; i++) {
        struct lmdb_page branch = aim_page(aim, aim->branches.items[i]);

        find_old_copies(aim, &branch);
    }
    find_next_entries(aim);
}

void aim_destroy(struct aim *aim)
{
    free(aim->bytes);
    free(aim->owners);
    free(aim->branches.items);
    free(aim->leaves.items);
    free(aim->free_tree.items);
    free(aim->free_entries.items);
    for (unsigned target = 0; target < TARGETS; target++)
        free(aim->fields[target].items);
}

/* ---- The choice ---- */

/* Mostly a low bit: a high one gives a number that is plainly absurd. */
static unsigned pick_bit(const struct aim *aim, unsigned bits, uint64_t *random)
{
    unsigned low = 64 - (unsigned)__builtin_clzll(aim->pages);

    return (unsigned)random_below(random, random_one_in(random, 8) ? bits : min_u64(low, bits));
}

static struct flip aim_in_page(const struct aim *aim, enum target target, size_t number,
                               uint64_t *random)
{
    struct lmdb_page page = aim_page(aim, number);
    size_t index = random_below(random, page.nodes);
    uint64_t node = 8 * node_of(&page, index).offset;
    struct flip flip = {target, bit_at(aim, page.bytes), number};

    if (target == TARGET_COUNT)
        flip.bit += 8 * offsetof(struct lmdb_page_header, lower) +
                    random_below(random, random_one_in(random, 2) ? 32 : 8);
    else if (target == TARGET_HEADER)
        flip.bit += random_one_in(random, 2)
                        ? pick_bit(aim, WORD_BITS, random)
                        : 8 * offsetof(struct lmdb_page_header, flags) + random_below(random, 16);
    else if (target == TARGET_OFFSET)
        flip.bit += 8 * (HEADER_SIZE + index * sizeof(uint16_t)) + random_below(random, 16);
    else if (target == TARGET_SIZE)
        flip.bit += node + random_below(random, 8 * sizeof(struct lmdb_node_header));
    else
        flip.bit += node + pick_bit(aim, POINTER_BITS, random);
    if (page.header.flags == LMDB_BRANCH && target != TARGET_COUNT && target != TARGET_HEADER)
        flip.page = lmdb_get_child(&page, index, &(struct lmdb_bounds){0});
    return flip;
}

static struct flip aim_at_free_tree(const struct aim *aim, uint64_t *random)
{
    enum target part = TARGET_COUNT + random_below(random, TARGET_HEADER - TARGET_COUNT + 1);
    struct flip field = PICK(&aim->fields[TARGET_FREE_TREE], random);

    field.bit += pick_bit(aim, WORD_BITS, random);
    if (random_one_in(random, 2))
        field.bit = aim_in_page(aim, part, PICK(&aim->free_tree, random), random).bit;
    return field;
}

static struct flip choose(const struct aim *aim, enum target target, uint64_t *random)
{
    struct flip flip = {.target = target};

    switch (target) {
    case TARGET_CHILD:
        return aim_in_page(aim, target, PICK(&aim->branches, random), random);
    case TARGET_OLD_COPY:
    case TARGET_FREE_NEXT:
    case TARGET_OVERFLOW:
        if (aim->fields[target].count == 0)
            return choose(aim, target == TARGET_FREE_NEXT ? TARGET_FREE_ENTRY : TARGET_CHILD,
                          random);
        flip = PICK(&aim->fields[target], random);
        flip.bit += target == TARGET_OVERFLOW ? pick_bit(aim, 32, random) : 0;
        return flip;
    case TARGET_FREE_ENTRY:
        flip.bit = 8 * PICK(&aim->free_entries, random) + pick_bit(aim, WORD_BITS, random);
        return flip;
    case TARGET_FREE_TREE:
        return aim_at_free_tree(aim, random);
    case TARGET_META:
        flip.bit = 8 * (random_one_in(random, 4) ^ aim->reader.newest) * aim->reader.page_size;
        flip.bit += 8 * HEADER_SIZE + random_below(random, 8 * sizeof(struct lmdb_meta));
        return flip;
    default:
        return aim_in_page(aim, target,
                           random_one_in(random, 2) ? PICK(&aim->branches, random)
                                                    : PICK(&aim->leaves, random),
                           random);
    }
}

struct flip aim_at(const struct aim *aim, enum target target, uint64_t *random)
{
    struct flip flip = choose(aim, target, random);

    if (flip.page == 0)
        flip.page = PICK(&aim->leaves, random);
    return flip;
}

void flip_bit(int fd, uint64_t bit)
{
    uint8_t byte = 0;

    assert_int_equal(pread(fd, &byte, 1, (off_t)(bit / 8)), 1);
    byte ^= (uint8_t)(1 << bit % 8);
    assert_int_equal(pwrite(fd, &byte, 1, (off_t)(bit / 8)), 1);
}
