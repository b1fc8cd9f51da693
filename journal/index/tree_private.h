/* What the files of the tree share. */
#ifndef JOURNAL_INDEX_TREE_PRIVATE_H
#define JOURNAL_INDEX_TREE_PRIVATE_H

#include "journal/index/index_private.h"
#include "util/hash.h"

/*
 * A node is cut after the row that brings it to NODE_FULL bytes, if NODE_LEAST more follow. The
 * second is more than any one child takes, so every level has fewer nodes than the one below.
 */
#define NODE_FULL 640
#define NODE_LEAST 320
#define CHILD_MAX (RUN_CHANGE_OVERHEAD_MAX + JOURNAL_KEY_MAX + 8)
#define BRANCH_MAX (NODE_FULL + CHILD_MAX + NODE_LEAST)
#define LEAF_MAX (NODE_FULL + RUN_CHANGE_MAX + NODE_LEAST)
#define TREE_DEPTH_MAX 48

/*
 * A node's name is a key that is above all those of the node before, and not above its own. LMDB's
 * key is its level, so that leaves come last, and then its name.
 */
struct node_key {
    MDB_val val;
    uint8_t bytes[1 + JOURNAL_KEY_MAX];
};

static inline MDB_val *node_key(struct node_key *key, unsigned level,
                                const struct journal_key *name)
{
    key->bytes[0] = (uint8_t)(UINT8_MAX - level);
    memcpy(key->bytes + 1, name->bytes, name->length);
    key->val = (MDB_val){1 + name->length, key->bytes};
    return &key->val;
}

static inline uint64_t node_digest(unsigned level, const uint8_t *bytes, size_t length)
{
    return XXH3_64bits_withSeed(bytes, length, level);
}

static inline void key_copy(struct journal_key *to, const struct journal_key *from)
{
    to->length = from->length;
    memcpy(to->bytes, from->bytes, from->length);
}

struct node_copy {
    uint8_t *bytes; /* room for BRANCH_MAX, or for LEAF_MAX at level 0 */
    size_t length;
    const void *origin; /* where LMDB had it */
};

/* Copies a node out of LMDB, and then checks the copy. Under the guard. Gives LMDB's code. */
int node_load(MDB_cursor *cursor, unsigned level, const struct journal_key *name, uint64_t digest,
              struct node_copy *copy);

/* The digest in a row of a node that is no leaf. Returns 0, or MDB_CORRUPTED. */
int child_digest(const struct run_change *child, uint64_t *digest);

size_t head_size(const struct tree_head *head, const struct root *root);
void head_encode(const struct tree_head *head, const struct root *root, uint8_t *to);

/* Moves the note to the start of `bytes`. -EBADMSG if they are not sound. */
int head_decode(uint8_t *bytes, size_t length, struct tree_head *head, struct root *root);

/* Stores the head, with `root`, in a batch. Gives LMDB's code. */
int head_put(struct batch *batch, const struct tree_head *head, const struct root *root);

/* Reads every node. -EBADMSG if one is damaged past healing. */
int tree_read_all(struct index *index);

/* Makes the file anew for `edition`. The caller holds the write lock, and no other. */
int tree_heal_locked(struct index *index, const struct edition *edition);

/* The same, with no lock held, unless it has been done since `rebuilds` was read. */
int tree_heal(struct index *index, unsigned rebuilds);

#endif
