/* Looking rows up in a tree. Only bytes that matched their digest after being copied are used. */
#include "journal/index/tree_private.h"

#include "journal/index/guard.h"

#include <stdlib.h>

#define RECALLED_BRANCHES 512
#define RECALLED_LEAVES 16
#define HEALS_MAX 2 /* for one lookup: a host that spoils every new file gets no more */

/* A digest names one content for ever, so these never go out of date. */
struct branch {
    uint64_t digest;
    uint8_t bytes[BRANCH_MAX];
};

/* It has every row from `low` up to, but not including, `high`. An empty key is no bound. */
struct leaf {
    uint64_t root; /* the digest of the tree in which that is so */
    size_t length; /* 0 if it is not in use */
    struct journal_key low;
    struct journal_key high;
    uint8_t bytes[LEAF_MAX];
};

struct recall {
    unsigned turn;
    struct leaf leaves[RECALLED_LEAVES];
    size_t lengths[RECALLED_BRANCHES]; /* of each branch; 0 if it is not in use */
    struct branch branches[RECALLED_BRANCHES];
};

struct search {
    struct index *index;
    struct reader *reader;
    const struct query *query; /* NULL for an exact match */
    struct journal_row *row;
    struct journal_key *beyond; /* or NULL: gets the bound above a node that is damaged */
};

int node_load(MDB_cursor *cursor, unsigned level, const struct journal_key *name, uint64_t digest,
              struct node_copy *copy)
{
    struct node_key key;
    MDB_val stored;
    int rc = mdb_cursor_get(cursor, node_key(&key, level, name), &stored, MDB_SET);

    if (rc)
        return rc == MDB_NOTFOUND ? MDB_CORRUPTED : rc;
    if (stored.mv_size > (level ? BRANCH_MAX : LEAF_MAX))
        return MDB_CORRUPTED;
    memcpy(copy->bytes, stored.mv_data, stored.mv_size);
    copy->length = stored.mv_size;
    copy->origin = stored.mv_data;
    return node_digest(level, copy->bytes, copy->length) == digest ? 0 : MDB_CORRUPTED;
}

int child_digest(const struct run_change *child, uint64_t *digest)
{
    uint8_t value[sizeof(*digest)];

    if (!child->stored || child->length != sizeof(value) || run_value(child, value, sizeof(value)))
        return MDB_CORRUPTED;
    *digest = get_le64(value);
    return 0;
}

/* Loads a node into a place that counts as empty until it has been verified. */
static int load(const struct search *search, unsigned level, const struct root *node,
                struct node_copy copy, size_t *length)
{
    *length = 0;
    if (node_load(search->reader->cursor, level, &node->name, node->digest, &copy))
        return -EBADMSG;
    index_touch(search->index, copy.origin);
    *length = copy.length;
    return 0;
}

/* Makes `node` its child that may have `key`, and narrows the leaf's bounds to that child's. */
static int descend(const struct search *search, const struct journal_key *key, struct root *node,
                   struct leaf *leaf)
{
    struct branch *branch = &search->reader->recall->branches[node->digest % RECALLED_BRANCHES];
    size_t *length = &search->reader->recall->lengths[node->digest % RECALLED_BRANCHES];
    struct run_reader children;
    int rc;

    if (*length == 0 || branch->digest != node->digest) {
        branch->digest = node->digest;
        if (load(search, node->depth - 1, node, (struct node_copy){.bytes = branch->bytes}, length))
            return -EBADMSG;
    }
    run_start(&children, branch->bytes, *length);
    if (run_skip(&children, key, true))
        return -EBADMSG;
    if (children.next != branch->bytes)
        key_copy(&leaf->low, &children.change.key);
    else if (run_next(&children) <= 0)
        return -EBADMSG;
    node->depth--;
    key_copy(&node->name, &children.change.key);
    if (child_digest(&children.change, &node->digest))
        return -EBADMSG;
    rc = run_next(&children);
    if (rc > 0)
        key_copy(&leaf->high, &children.change.key);
    return rc < 0 ? rc : 0;
}

static bool covers(const struct leaf *leaf, uint64_t root, const struct journal_key *key)
{
    return leaf->length && leaf->root == root && key_order(&leaf->low, key) <= 0 &&
           (leaf->high.length == 0 || key_order(key, &leaf->high) < 0);
}

/* Finds the leaf that has `key`, if any has. -ENOENT if the tree is empty. */
static int find_leaf(const struct search *search, const struct journal_key *key,
                     const struct leaf **found)
{
    const struct root *root = &search->reader->root;
    struct recall *recall = search->reader->recall;
    struct leaf *leaf;
    struct root node;
    int rc = 0;

    if (root->depth == 0)
        return -ENOENT;
    for (unsigned i = 0; i < RECALLED_LEAVES; i++) {
        *found = &recall->leaves[(recall->turn - i) % RECALLED_LEAVES];
        if (covers(*found, root->digest, key))
            return 0;
    }
    *found = leaf = &recall->leaves[++recall->turn % RECALLED_LEAVES];
    leaf->length = leaf->low.length = leaf->high.length = 0;
    leaf->root = root->digest;
    node = *root;
    while (rc == 0 && node.depth > 1)
        rc = descend(search, key, &node, leaf);
    return rc ? rc
              : load(search, 0, &node, (struct node_copy){.bytes = leaf->bytes}, &leaf->length);
}

/* Reads the leaf's first row at `key`, unless `after`, or past it. Returns 1, 0 or -EBADMSG. */
static int find_in_leaf(const struct leaf *leaf, const struct journal_key *key, bool after,
                        struct run_reader *rows)
{
    run_start(rows, leaf->bytes, leaf->length);
    return run_skip(rows, key, after) ? -EBADMSG : run_next(rows);
}

static int copy_value(const struct run_change *change, struct journal_row *row)
{
    row->length = change->length;
    row->packed = change->packed;
    return change->stored ? run_value(change, row->value, row->capacity) : -EBADMSG;
}

static int find_exact(void *context)
{
    const struct search *search = context;
    const struct journal_key *key = &search->row->key;
    const struct leaf *leaf;
    struct run_reader rows;
    int rc = find_leaf(search, key, &leaf);

    if (rc)
        return rc;
    rc = find_in_leaf(leaf, key, false, &rows);
    if (rc > 0 && key_order(&rows.change.key, key) == 0)
        return copy_value(&rows.change, search->row);
    return rc < 0 ? rc : -ENOENT;
}

static bool has_prefix(const struct journal_key *key, const struct query *query)
{
    return key->length >= query->prefix &&
           memcmp(key->bytes, query->from.bytes, query->prefix) == 0;
}

static int find_next(void *context)
{
    const struct search *search = context;
    const struct query *query = search->query;
    struct journal_key *key = &search->row->key;
    struct run_reader rows = {0};

    key_copy(key, &query->from);
    for (bool after = query->after;; after = false) {
        const struct leaf *leaf;
        int rc = find_leaf(search, key, &leaf);

        if (rc == 0)
            rc = find_in_leaf(leaf, key, after, &rows);
        if (rc < 0)
            return rc;
        if (rc > 0)
            break;
        if (leaf->high.length == 0 || !has_prefix(&leaf->high, query))
            return -ENOENT;
        key_copy(key, &leaf->high);
    }
    if (!has_prefix(&rows.change.key, query))
        return -ENOENT;
    key_copy(key, &rows.change.key);
    return copy_value(&rows.change, search->row);
}

/* Moves the row's key to where the next leaf starts. */
static int pass_leaf(void *context)
{
    const struct search *search = context;
    const struct leaf *leaf;
    int rc = find_leaf(search, &search->row->key, &leaf);

    if (rc || leaf->high.length == 0)
        return rc ? rc : -ENOENT;
    key_copy(&search->row->key, &leaf->high);
    return 0;
}

/* Most of it is never used in a small tree, and so is not cleared. */
static struct recall *recall_new(void)
{
    struct recall *recall = malloc(sizeof(*recall));

    if (!recall)
        return NULL;
    recall->turn = 0;
    for (size_t i = 0; i < RECALLED_LEAVES; i++)
        recall->leaves[i].length = recall->leaves[i].high.length = 0;
    memset(recall->lengths, 0, sizeof(recall->lengths));
    return recall;
}

static int search_once(struct search *search, int (*find)(void *))
{
    struct reader *reader = search->reader = index_lock_reader(search->index);
    int rc = -EBADMSG;

    if (!reader->recall)
        reader->recall = recall_new();
    if (!reader->recall)
        rc = -ENOMEM;
    else if (reader->usable)
        rc = guard_run(find, search);
    if (search->beyond && reader->recall && reader->usable)
        *search->beyond = reader->recall->leaves[reader->recall->turn % RECALLED_LEAVES].high;
    pthread_mutex_unlock(&reader->lock);
    return rc == GUARD_FAULT ? -EBADMSG : rc;
}

static int run_search(struct search *search, int (*find)(void *))
{
    for (unsigned heals = 0;; heals++) {
        unsigned rebuilds = search->index->rebuilds;
        int rc;

        search->row->length = 0;
        rc = search_once(search, find);
        if (rc != -EBADMSG)
            return rc;
        search->row->length = 0;
        rc = heals < HEALS_MAX ? tree_heal(search->index, rebuilds) : -EIO;
        if (rc)
            return rc;
    }
}

int tree_get(struct index *index, struct journal_row *row)
{
    return run_search(&(struct search){.index = index, .row = row}, find_exact);
}

int tree_seek(struct index *index, const struct query *query, struct journal_row *row)
{
    int rc = run_search(&(struct search){.index = index, .query = query, .row = row}, find_next);

    if (rc)
        key_copy(&row->key, &query->from);
    return rc;
}

int tree_pass_damage(struct index *index, struct journal_key *key)
{
    struct journal_row row = {.key = *key};
    struct journal_key beyond = {0};
    int rc = 0;

    while (rc == 0)
        rc =
            run_search(&(struct search){.index = index, .row = &row, .beyond = &beyond}, pass_leaf);
    if (rc != -EBADMSG)
        return rc;
    *key = beyond;
    return key_order(&beyond, &row.key) > 0 ? 0 : -ENOENT;
}

int tree_read_all(struct index *index)
{
    struct journal_row row = {0};
    int rc = 0;

    /* What is recalled says nothing of the file. */
    for (int i = 0; i < INDEX_READERS; i++) {
        pthread_mutex_lock(&index->readers[i].lock);
        free(index->readers[i].recall);
        index->readers[i].recall = NULL;
        pthread_mutex_unlock(&index->readers[i].lock);
    }
    while (rc == 0)
        rc = run_search(&(struct search){.index = index, .row = &row}, pass_leaf);
    return rc == -ENOENT ? 0 : rc;
}
