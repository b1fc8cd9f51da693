/* An ordered set of row changes in memory. It has no lock of its own. */
#ifndef JOURNAL_INDEX_OVERLAY_H
#define JOURNAL_INDEX_OVERLAY_H

#include "journal/format/format.h"
#include "journal/format/run.h"

#include <bsd/sys/tree.h>
#include <sys/queue.h>

struct entry {
    TAILQ_ENTRY(entry) link; /* while it is pending */
    uint32_t length;
    uint32_t packed;      /* packed_length of the value */
    RB_ENTRY(entry) node; /* near the key, so that a search reads fewer cache lines */
    uint16_t key_length;
    bool deleted : 1;
    bool shadows : 1; /* a layer below may have the row, so its deletion must be remembered */
    bool pending;     /* no record has this change yet */
    bool logged;      /* a record has some change to the key */
    bool detached;    /* a deletion that only the next record needs: it is in no overlay */
    uint8_t bytes[];  /* the key, then the value */
};

/* All zeros is an empty one. */
struct overlay {
    RB_HEAD(entry_tree, entry) tree;
    size_t bytes;   /* of memory */
    uint64_t price; /* entry_price, over all of them */
};

/* Copies a change. Returns NULL if there is no memory. The caller frees it, or inserts it. */
struct entry *entry_new(const struct journal_change *change);
struct journal_change entry_change(const struct entry *entry);

static inline uint64_t entry_price(const struct entry *entry)
{
    return run_price(entry->key_length, entry->packed);
}

/* Gives an entry of the overlay another value of the same length. `packed` is that value's. */
void overlay_rewrite(struct overlay *overlay, struct entry *entry, const void *value,
                     size_t packed);

struct entry *overlay_find(const struct overlay *overlay, const uint8_t *key, size_t length);

/* The first entry whose key is after `key` or, unless `after` is set, is `key`. */
struct entry *overlay_seek(const struct overlay *overlay, const struct journal_key *key,
                           bool after);
struct entry *overlay_first(const struct overlay *overlay);
struct entry *overlay_next(const struct entry *entry);

/* Inserts an entry, and returns NULL; or returns the one that has its key, and does nothing. */
struct entry *overlay_insert(struct overlay *overlay, struct entry *entry);
void overlay_remove(struct overlay *overlay, struct entry *entry);

/* Inserts an entry, and frees any that had its key. */
void overlay_replace(struct overlay *overlay, struct entry *entry);

/* Takes out the first entry, or returns NULL. After one call the rest can only be taken too. */
struct entry *overlay_take(struct overlay *overlay);

/* Frees every entry. */
void overlay_clear(struct overlay *overlay);

#endif
