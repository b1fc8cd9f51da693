/*
 * Writing an overlay into a tree. The old tree is walked in order, and the rows of each node that a
 * change falls in are poured, with the changes, into the *draft* of its level. A draft that is long
 * enough is stored as a node, whose name and digest go to the draft above. A subtree with no change
 * is passed on unread, unless a draft before it is too short to be a node by itself.
 *
 * All but the two entry points runs under the guard, and gives LMDB's codes.
 */
#include "journal/index/tree_private.h"

#include <stdlib.h>

struct draft {
    struct run_writer run;
    size_t rows;
    struct journal_key name; /* of the node that it will be; empty if that is not yet known */
    size_t cut;              /* if not 0, where that node ends, and `after` names the next */
    struct journal_key after;
    struct journal_key stale; /* an old node that LMDB still has; empty if there is none */
};

struct writing {
    const struct tree_head *head; /* or NULL */
    struct batch *batch;
    const struct entry *first; /* of the batch, which stores it whatever its budget */
    bool at_end;               /* it has come to the last leaf */
    struct root root;          /* as this batch leaves it */
    struct draft drafts[TREE_DEPTH_MAX + 1];

    uint8_t old_leaf[LEAF_MAX];
    uint8_t new_leaf[LEAF_MAX + RUN_CHANGE_MAX];
    uint8_t old_branches[TREE_DEPTH_MAX + 1][BRANCH_MAX];
    uint8_t new_branches[TREE_DEPTH_MAX + 1][BRANCH_MAX + CHILD_MAX];
};

/* ---- Drafts ---- */

static int add_child(struct writing *writing, unsigned level, const struct journal_key *name,
                     uint64_t digest);

/* An old node is deleted late, since a new one mostly takes its name, which is cheaper. */
static int delete_stale(struct writing *writing, unsigned level)
{
    struct journal_key *stale = &writing->drafts[level].stale;
    struct node_key key;
    int rc;

    if (stale->length == 0)
        return 0;
    rc = batch_screen_delete(writing->batch, node_key(&key, level, stale));
    if (rc == 0)
        rc = mdb_del(writing->batch->txn, writing->batch->index->dbi, &key.val, NULL);
    stale->length = 0;
    return rc;
}

/* LMDB fills its pages only with rows that it is told are the last. */
static int append_node(struct batch *batch, MDB_val key, MDB_val bytes)
{
    uint8_t highest[1 + JOURNAL_KEY_MAX];
    int rc;

    memset(highest, UINT8_MAX, sizeof(highest));
    rc = batch_screen(batch, &(MDB_val){sizeof(highest), highest});
    return rc ? rc : mdb_cursor_put(batch->cursor, &key, &bytes, MDB_APPEND);
}

static int put_node(struct writing *writing, unsigned level, size_t length)
{
    struct draft *draft = &writing->drafts[level];
    MDB_val bytes = {length, draft->run.bytes};
    struct node_key key;
    int rc = batch_screen(writing->batch, node_key(&key, level, &draft->name));

    if (rc)
        return rc;
    rc = level == 0 && writing->at_end ? append_node(writing->batch, key.val, bytes) : MDB_KEYEXIST;
    return rc == MDB_KEYEXIST ? mdb_cursor_put(writing->batch->cursor, &key.val, &bytes, 0) : rc;
}

/* Stores the first `length` bytes of a draft as a node. */
static int store_node(struct writing *writing, unsigned level, size_t length)
{
    struct draft *draft = &writing->drafts[level];
    struct run_writer *run = &draft->run;
    uint64_t digest = node_digest(level, run->bytes, length);
    int rc = put_node(writing, level, length);

    if (rc)
        return rc;
    writing->batch->spent += length;
    if (key_order(&draft->name, &draft->stale) == 0)
        draft->stale.length = 0;
    run->length -= length;
    memmove(run->bytes, run->bytes + length, run->length);
    draft->cut = 0;
    return add_child(writing, level + 1, &draft->name, digest);
}

static void before_row(struct draft *draft, const uint8_t *key, size_t length)
{
    struct journal_key *name = NULL;

    if (draft->run.length == 0) {
        if (!draft->name.length ||
            key_compare(key, length, draft->name.bytes, draft->name.length) < 0)
            name = &draft->name;
        draft->run.last.length = 0;
    } else if (draft->cut == 0 && draft->run.length >= NODE_FULL) {
        name = &draft->after;
        draft->cut = draft->run.length;
        draft->run.last.length = 0;
    }
    if (name) {
        name->length = length;
        memcpy(name->bytes, key, length);
    }
    draft->rows++;
}

static int after_row(struct writing *writing, unsigned level)
{
    struct draft *draft = &writing->drafts[level];
    int rc;

    if (draft->cut == 0 || draft->run.length - draft->cut < NODE_LEAST)
        return 0;
    rc = store_node(writing, level, draft->cut);
    key_copy(&draft->name, &draft->after);
    return rc;
}

static int add_child(struct writing *writing, unsigned level, const struct journal_key *name,
                     uint64_t digest)
{
    uint8_t value[sizeof(digest)];

    if (level > TREE_DEPTH_MAX)
        return MDB_CURSOR_FULL;
    put_le64(value, digest);
    before_row(&writing->drafts[level], name->bytes, name->length);
    run_add(&writing->drafts[level].run,
            &(struct journal_change){name->bytes, name->length, value, sizeof(value)},
            sizeof(value));
    return after_row(writing, level);
}

/* Stores all of a draft. */
static int finish(struct writing *writing, unsigned level)
{
    struct draft *draft = &writing->drafts[level];
    int rc = draft->run.length ? store_node(writing, level, draft->run.length) : 0;

    draft->name.length = 0;
    return rc;
}

static bool any_is_short(const struct writing *writing, unsigned levels)
{
    for (unsigned level = 0; level < levels; level++) {
        size_t length = writing->drafts[level].run.length;

        if (length > 0 && length < NODE_LEAST)
            return true;
    }
    return false;
}

/* ---- The walk. A NULL bound is above every key. ---- */

/* The next change against a key: positive if this batch has no more. */
static int next_change_order(const struct writing *writing, const struct journal_key *key)
{
    const struct batch *batch = writing->batch;

    if (!batch->next || (batch->spent >= batch->budget && batch->next != writing->first))
        return 1;
    return key ? key_compare(batch->next->bytes, batch->next->key_length, key->bytes, key->length)
               : -1;
}

static int pour_change(struct writing *writing)
{
    const struct entry *entry = writing->batch->next;
    struct journal_change change = entry_change(entry);

    writing->batch->next = overlay_next(entry);
    if (entry->deleted)
        return 0;
    before_row(&writing->drafts[0], change.key, change.key_length);
    run_add(&writing->drafts[0].run, &change, entry->packed);
    return after_row(writing, 0);
}

static int pour_changes(struct writing *writing, const struct journal_key *high)
{
    int rc = 0;

    while (rc == 0 && next_change_order(writing, high) < 0)
        rc = pour_change(writing);
    return rc;
}

static int pour_row(struct writing *writing, const struct run_change *row)
{
    int rc = pour_changes(writing, &row->key);

    if (rc || next_change_order(writing, &row->key) == 0)
        return rc ? rc : pour_change(writing);
    before_row(&writing->drafts[0], row->key.bytes, row->key.length);
    run_copy(&writing->drafts[0].run, row);
    return after_row(writing, 0);
}

static int pour_leaf(struct writing *writing, struct run_reader *rows,
                     const struct journal_key *high)
{
    int rc;

    writing->at_end = !high;
    while ((rc = run_next(rows)) > 0) {
        rc = pour_row(writing, &rows->change);
        if (rc)
            return rc;
    }
    return rc ? MDB_CORRUPTED : pour_changes(writing, high);
}

static int pour_node(struct writing *writing, const struct root *node,
                     const struct journal_key *high);

static int pour_child(struct writing *writing, const struct root *child,
                      const struct journal_key *high)
{
    int rc = 0;

    if (next_change_order(writing, high) < 0 || any_is_short(writing, child->depth))
        return pour_node(writing, child, high);
    for (unsigned level = 0; rc == 0 && level < child->depth; level++)
        rc = finish(writing, level);
    return rc ? rc : add_child(writing, child->depth, &child->name, child->digest);
}

static int pour_branch(struct writing *writing, unsigned level, struct run_reader *children,
                       const struct journal_key *high)
{
    struct root child = {.depth = level};
    int more = run_next(children);
    int rc = 0;

    while (rc == 0 && more > 0) {
        key_copy(&child.name, &children->change.key);
        rc = child_digest(&children->change, &child.digest);
        more = run_next(children);
        if (rc == 0 && more >= 0)
            rc = pour_child(writing, &child, more ? &children->change.key : high);
    }
    return more < 0 ? MDB_CORRUPTED : rc;
}

static int pour_node(struct writing *writing, const struct root *node,
                     const struct journal_key *high)
{
    unsigned level = node->depth - 1;
    struct draft *draft = &writing->drafts[level];
    struct node_copy old = {.bytes = level ? writing->old_branches[level] : writing->old_leaf};
    struct run_reader run;
    struct node_key key;
    int rc = delete_stale(writing, level);

    if (rc == 0)
        rc = batch_screen(writing->batch, node_key(&key, level, &node->name));
    if (rc == 0)
        rc = node_load(writing->batch->cursor, level, &node->name, node->digest, &old);
    if (rc)
        return rc;
    batch_charge(writing->batch, old.origin);
    key_copy(&draft->stale, &node->name);
    if (draft->run.length == 0)
        key_copy(&draft->name, &node->name);
    run_start(&run, old.bytes, old.length);
    return level ? pour_branch(writing, level, &run, high) : pour_leaf(writing, &run, high);
}

/* The highest level that was given a row, plus one. */
static unsigned levels_in_use(const struct writing *writing)
{
    unsigned levels = TREE_DEPTH_MAX + 1;

    while (levels > 0 && writing->drafts[levels - 1].rows == 0)
        levels--;
    return levels;
}

/* Stores the drafts from the bottom up, until one child is all that is left: the root. */
static int find_root(struct writing *writing)
{
    struct root *root = &writing->root;
    int rc = 0;

    *root = (struct root){0};
    for (unsigned level = 0; rc == 0 && level < levels_in_use(writing); level++) {
        const struct draft *draft = &writing->drafts[level];
        struct run_reader only;

        if (level == 0 || draft->rows != 1 || level + 1 < levels_in_use(writing)) {
            rc = finish(writing, level);
            continue;
        }
        run_start(&only, draft->run.bytes, draft->run.length);
        if (run_next(&only) <= 0)
            return MDB_CORRUPTED;
        root->depth = level;
        key_copy(&root->name, &only.change.key);
        return child_digest(&only.change, &root->digest);
    }
    return rc;
}

static int rewrite_tree(struct writing *writing, const struct root *old)
{
    int rc;

    for (unsigned level = 0; level <= TREE_DEPTH_MAX; level++)
        writing->drafts[level] =
            (struct draft){.run.bytes = level ? writing->new_branches[level] : writing->new_leaf};
    writing->at_end = old->depth == 0;
    rc = old->depth ? pour_node(writing, old, NULL) : pour_changes(writing, NULL);
    if (rc == 0)
        rc = find_root(writing);
    for (unsigned level = 0; rc == 0 && level < old->depth; level++)
        rc = delete_stale(writing, level);
    return rc;
}

/* ---- Batches ---- */

static int write_nodes(struct batch *batch)
{
    struct writing *writing = batch->context;
    struct tree_head head;
    int rc;

    writing->batch = batch;
    writing->root = batch->index->root;
    writing->first = batch->next;
    rc = batch->next ? rewrite_tree(writing, &batch->index->root) : 0;
    if (rc || !writing->head)
        return rc;
    head = *writing->head;
    head.whole = batch->next ? batch->index->whole : head.begun;
    return head_put(batch, &head, &writing->root);
}

static void note_root(struct batch *batch)
{
    batch->index->root = ((const struct writing *)batch->context)->root;
}

static int write_locked(struct index *index, const struct overlay *changes,
                        const struct tree_head *head)
{
    struct writing *writing = malloc(sizeof(*writing));
    struct batch plan = {
        .index = index,
        .next = overlay_first(changes),
        .budget = BATCH_BYTES,
        .write = write_nodes,
        .committed = note_root,
        .context = writing,
    };
    int rc;

    if (!writing)
        return -ENOMEM;
    writing->head = head;
    rc = batches_write(&plan, false);
    free(writing);
    return rc;
}

int tree_add(struct index *index, const struct overlay *changes)
{
    int rc;

    pthread_mutex_lock(&index->write_lock);
    mdb_env_set_flags(index->env, MDB_NOSYNC, 1);
    rc = write_locked(index, changes, NULL);
    mdb_env_set_flags(index->env, MDB_NOSYNC, index->nameless);
    pthread_mutex_unlock(&index->write_lock);
    return rc;
}

int tree_apply(struct index *index, const struct overlay *changes, const struct edition *edition,
               const struct tree_head *head)
{
    struct tree_head target = *head;
    int rc = 0;

    target.begun = edition->last;
    pthread_mutex_lock(&index->write_lock);
    if (!index->has_head || changes->bytes || !link_equal(&index->whole, &edition->last))
        rc = write_locked(index, changes, &target);
    /* A new file is also the smallest, so it may fit a host that is full. */
    if (rc && rc != -ENOMEM && index->source.rebuild)
        rc = tree_heal_locked(index, edition);
    if (rc == 0) {
        index->has_head = true;
        index->whole = edition->last;
        index->edition = *edition;
        index->past_healing = false;
    }
    pthread_mutex_unlock(&index->write_lock);
    return rc;
}
