/*
 * The index of format 2: a cache of the archive's rows, whose every answer is verified.
 *
 * A checksum on a row cannot show that another row is hidden, or that this one is old. So LMDB
 * holds *nodes*, each a run of a few dozen rows. A *leaf* has the volume's rows. A node above has
 * the name and the digest of each of its children, and the digest of the root is kept in memory. A
 * lookup checks every node on its way down, so whatever is wrong with LMDB's file, it gets either
 * the rows that were stored or a mismatch. On a mismatch the file is made anew from the archive,
 * while all other callers wait, and the lookup starts over.
 *
 * index.h has the lookups. They give -EBADMSG only if the archive is damaged as well.
 */
#ifndef JOURNAL_INDEX_TREE_H
#define JOURNAL_INDEX_TREE_H

#include "journal/format/format_archive.h"
#include "journal/index/index.h"

/* What a tree says of itself, in a row beside its nodes. */
struct tree_head {
    uint64_t salt;     /* the log's */
    struct link whole; /* it has every change in the archive up to here */
    struct link begun; /* and perhaps some up to here */
    uint8_t *note;     /* the archive's own, as of `begun` */
    size_t note_length;
};

/* -EBADMSG if it is missing or damaged. It writes nothing. Give `head->note` to free. */
int tree_open(const char *path, bool read_only, struct index **result, struct tree_head *head,
              struct error *error);

/*
 * Makes an empty tree in place of what is at `path`, or in a file with no name if that is NULL. It
 * takes `size` bytes from the host if it can. No open accepts the file until tree_apply.
 */
int tree_create(const char *path, uint64_t size, struct index **result);

/* Stores changes in such a tree, and flushes nothing. */
int tree_add(struct index *index, const struct overlay *changes);

/*
 * Stores the changes that bring the tree to `edition`, durably, in batches of bounded size. Of
 * `head` it uses the salt and the note. After an error but -ENOMEM it must not be written again.
 */
int tree_apply(struct index *index, const struct overlay *changes, const struct edition *edition,
               const struct tree_head *head);

/* The calls have every lock of the damaged index held, and so must not use it. */
struct tree_source {
    /* Reads the edition, and only if it is whole, calls `start` and fills the tree that it gives.
     */
    int (*rebuild)(void *context, const struct edition *edition,
                   int (*start)(void *damaged, struct index **fresh), void *damaged);
    void *context;
    const char *path; /* for tree_create; it must outlive the index */
};

/*
 * Lets the tree heal itself. The frames of `edition`, and then of the last one that was applied,
 * must stay in the log. Call it before other threads use the index.
 */
void tree_set_source(struct index *index, const struct tree_source *source,
                     const struct edition *edition);

/* Reads every page of the file, and heals it if any is damaged. Writers wait. */
int tree_verify(struct index *index);

/* Moves `key` past the first damaged node from there on. -ENOENT if no node follows that. */
int tree_pass_damage(struct index *index, struct journal_key *key);

/* How often it has healed itself. */
unsigned tree_rebuilds(struct index *index);

#endif
