#include "tests/snapshots/model/differences.h"

#include "tests/support/test.h"
#include "util/bytes.h"

#include <inttypes.h>
#include <xxhash.h>

/* A key, with a digest of its value in each scene, or 0. */
struct pair {
    struct journal_key key;
    uint64_t old;
    uint64_t new;
};

typedef ARRAY(struct pair) pairs;

static uint64_t digest_of(const struct journal_row *row)
{
    return row ? XXH3_64bits(row->value, row->length) | 1 : 0;
}

static int add_pair(void *list, const struct journal_key *key, const struct journal_row *old,
                    const struct journal_row *new)
{
    struct pair *pair = ARRAY_ADD((pairs *)list);

    assert_non_null(pair);
    *pair = (struct pair){*key, digest_of(old), digest_of(new)};
    key_set_top(&pair->key, 0);
    return 0;
}

static int add_old(void *list, const struct journal_row *row)
{
    return add_pair(list, &row->key, row, NULL);
}

static int add_new(void *list, const struct journal_row *row)
{
    return add_pair(list, &row->key, NULL, row);
}

static int compare_keys(const void *a, const void *b)
{
    const struct journal_key *left = a;
    const struct journal_key *right = b;
    int order = memcmp(left->bytes, right->bytes, min_u64(left->length, right->length));

    return order ? order : (int)left->length - (int)right->length;
}

static uint64_t ino_of(const struct pair *pair)
{
    return get_be64(pair->key.bytes + 1);
}

static void check_by_scan(const struct scene *old, const struct scene *new, const pairs *found)
{
    struct journal_key first;
    pairs rows = {0};
    size_t matched = 0;

    key_file(&first, 0, ROW_INODE);
    if (old)
        assert_ok(scene_scan(old, &first, 1, add_old, &rows));
    assert_ok(scene_scan(new, &first, 1, add_new, &rows));
    qsort(rows.items, rows.count, sizeof(*rows.items), compare_keys);
    for (size_t i = 0; i < rows.count; i++) {
        struct pair right = rows.items[i];

        if (i + 1 < rows.count && compare_keys(&right, &rows.items[i + 1]) == 0) {
            right.old |= rows.items[++i].old;
            right.new |= rows.items[i].new;
        }
        if (right.old == right.new)
            continue;

        const struct pair *next = matched < found->count ? &found->items[matched++] : NULL;
        if (!next || compare_keys(next, &right) != 0 || next->old != right.old ||
            next->new != right.new)
            fail_msg("the comparison has a row of inode %" PRIu64 " wrong", ino_of(&right));
    }
    assert_int_equal(matched, found->count);
    free(rows.items);
}

static const struct node *find_node(const struct tree *tree, uint64_t ino)
{
    for (unsigned node = 0; tree && node < NODES; node++) {
        if (tree->nodes[node].ino == ino && tree_has(tree, node))
            return &tree->nodes[node];
    }
    return NULL;
}

static void check_by_model(const struct tree *tree, const struct tree *other, bool of_one_line,
                           const pairs *found)
{
    for (unsigned i = 0; tree && i < NODES; i++) {
        const struct node *node = &tree->nodes[i];
        const struct node *twin = find_node(other, node->ino);
        bool differs = false;

        if (!tree_has(tree, i))
            continue;
        for (size_t row = 0; row < found->count; row++)
            differs |= ino_of(&found->items[row]) == node->ino;
        if (!differs && (!twin || memcmp(&node->traits, &twin->traits, sizeof(twin->traits)) != 0))
            fail_msg("the comparison misses inode %" PRIu64, node->ino);
        if (differs && of_one_line && twin && twin->revision == node->revision)
            fail_msg("the comparison has inode %" PRIu64 ", which nothing changed", node->ino);
    }
}

uint64_t differences_check(const struct modelled_scene *old, const struct modelled_scene *new)
{
    const struct scene *old_scene = old->tree ? &old->scene : NULL;
    bool of_one_line = old->scene.line == new->scene.line;
    pairs found = {0};

    assert_ok(scene_compare(old_scene, &new->scene, add_pair, &found));
    check_by_scan(old_scene, &new->scene, &found);
    check_by_model(old->tree, new->tree, of_one_line, &found);
    check_by_model(new->tree, old->tree, of_one_line, &found);
    free(found.items);
    return found.count;
}
