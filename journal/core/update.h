/* The one open update, and the calls that change the journal's own rows in it. */
#ifndef JOURNAL_CORE_UPDATE_H
#define JOURNAL_CORE_UPDATE_H

#include "journal/archive/archive.h"
#include "journal/index/overlay.h"

#include <pthread.h>

struct journal_update {
    struct journal *journal;
    pthread_mutex_t lock; /* held while it is open */
    enum journal_claim claim;
    struct overlay changes;
    struct totals totals; /* as they will be; stored when it ends */
    int64_t growth;       /* of the rows as they are unpacked */
    uint64_t removed;     /* the price that it takes from rows */
    enum charge charge;   /* an ordinary one's maker can free segments, and then make it anew */
    int error;            /* set if a change was left half made; journal_end returns it */

    /* The last row that it read. Most changes follow a read, and so need no lookup of their own. */
    struct journal_key read;
    bool read_absent;
    size_t read_length;
    size_t read_packed;
    bool has_read_value; /* a short one is kept, for a snapshot that saves it next */
    uint8_t read_value[32];
};

/* As journal_begin, but it waits only for its turn. */
int update_open(struct journal *journal, enum journal_claim claim, struct journal_update **result);

/* Puts any row, or deletes it if `value` is NULL, and adjusts `totals.row_bytes`. */
int update_store(struct journal_update *update, const struct journal_key *key, const void *value,
                 size_t length);

/* Spares a store of that key, if it comes next, its search for the old row. */
void update_note_absent(struct journal_update *update, const struct journal_key *key);

/* Stores a segment's row, or deletes it if nothing is live. The table in memory follows. */
int update_store_usage(struct journal_update *update, uint64_t segment, const struct usage *usage);

/* Adds live blocks, or takes them off, at `address`: in its segment's row and in the totals. */
int update_account(struct journal_update *update, uint64_t address, int blocks);

#endif
