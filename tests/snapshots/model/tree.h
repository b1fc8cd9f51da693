/* A model of a directory tree, as a plain value. A difference from a filesystem fails the test. */
#ifndef TESTS_SNAPSHOTS_MODEL_TREE_H
#define TESTS_SNAPSHOTS_MODEL_TREE_H

#include "fs/fs.h"

#define NODES 24
#define ENTRIES 40
#define ROOT 0 /* among the nodes */
#define XATTRS 3
#define XATTR_SIZE_LIMIT 3000
#define CONTENTS_MAX (12 * FS_PAGE_SIZE)

struct contents {
    uint64_t size;
    uint8_t bytes[CONTENTS_MAX]; /* zeros past the size */
};

/* What a program can choose. It has no padding. */
struct traits {
    uint64_t rdev;
    uint32_t mode;
    uint32_t uid;
    uint32_t gid;
    uint32_t flags;
    uint64_t xattrs[XATTRS];  /* the seed of each value, or 0 */
    struct contents contents; /* the last commit of a file, or the target of a symlink */
};

struct node {
    uint64_t ino;      /* 0 if the place is free */
    uint64_t revision; /* changes whenever one of its rows may */
    uint64_t rest;     /* in a snapshot: what node_digest_rest gave when that was new */
    struct traits traits;
};

struct entry {
    unsigned directory;
    unsigned node;
    char name[FS_NAME_MAX + 1]; /* empty if the place is free */
};

struct tree {
    struct node nodes[NODES];
    struct entry entries[ENTRIES];
};

unsigned tree_count_names(const struct tree *tree, unsigned node);
unsigned tree_count_entries(const struct tree *tree, unsigned directory);
unsigned tree_parent(const struct tree *tree, unsigned directory);

/* Whether it is the root, or has a name. */
bool tree_has(const struct tree *tree, unsigned node);

const char *xattr_name(unsigned index);
size_t xattr_value(uint64_t seed, uint8_t value[XATTR_SIZE_LIMIT]); /* returns the length */

/* A digest of what the filesystem chooses: the times, a directory's order and a file's holes. */
uint64_t node_digest_rest(struct fs *fs, uint64_t ino);

void contents_check(const struct contents *contents, struct fs_file *file);

/* Compares all but the nodes' `rest`. `pending` has, for each node, NULL or what it reads as. */
void tree_check(const struct tree *tree, const struct contents *const pending[NODES], struct fs *fs,
                uint64_t root);

/* Compares all. */
void tree_check_frozen(const struct tree *tree, struct fs *fs, uint64_t root);

#endif
