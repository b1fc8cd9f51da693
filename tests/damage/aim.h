/* Chooses bits of a sound LMDB file that are worth flipping. Any error in these fails the test. */
#ifndef TESTS_DAMAGE_AIM_H
#define TESTS_DAMAGE_AIM_H

#include "journal/index/check_lmdb.h"
#include "util/array.h"

enum target {
    TARGET_CHILD,      /* a branch's pointer */
    TARGET_OLD_COPY,   /* the same, so that it leads to an earlier version of that child */
    TARGET_COUNT,      /* a page's count of keys, or the start of its nodes */
    TARGET_OFFSET,     /* a page's pointer to one of its nodes */
    TARGET_SIZE,       /* a node's sizes and flags */
    TARGET_HEADER,     /* a page's own number, and its kind */
    TARGET_OVERFLOW,   /* the pointer to a long value, or its count of pages */
    TARGET_FREE_ENTRY, /* a page's number in the free list */
    TARGET_FREE_NEXT,  /* one that LMDB will use next, so that it names a page in use */
    TARGET_FREE_TREE,  /* the free list's own counts, keys and pointers */
    TARGET_META,       /* either meta page */
    TARGETS,
};

extern const char *const target_names[TARGETS];

struct flip {
    enum target target;
    uint64_t bit; /* of the file */
    size_t page;  /* of the main tree, whose rows depend on that bit */
};

struct aim {
    struct lmdb_reader reader;
    const struct lmdb_meta *meta;
    uint8_t *bytes; /* a copy of the file, up to its last page */
    size_t pages;
    size_t *owners; /* for a page of the main tree, itself or the leaf that overflows to it; or 0 */

    ARRAY(size_t) branches;
    ARRAY(size_t) leaves;
    ARRAY(size_t) free_tree;
    ARRAY(uint64_t) free_entries; /* offsets, in about the order in which LMDB will use them */
    ARRAY(struct flip) fields[TARGETS]; /* of the targets that are rare: the first bit of each */
};

void aim_init(struct aim *aim, int fd);
void aim_destroy(struct aim *aim);

/* A page of the copy. */
struct lmdb_page aim_page(const struct aim *aim, size_t number);

/* If the file has no such target, it takes a child's pointer, or any entry of the free list. */
struct flip aim_at(const struct aim *aim, enum target target, uint64_t *random);

void flip_bit(int fd, uint64_t bit);

#endif
