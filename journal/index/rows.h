/* The rows as they are now: the active overlay, above the frozen one, above the index. */
#ifndef JOURNAL_INDEX_ROWS_H
#define JOURNAL_INDEX_ROWS_H

#include "journal/index/index.h"

#include <pthread.h>
#include <stdatomic.h>

struct rows {
    pthread_rwlock_t lock; /* readers hold it through all three layers */
    struct overlay active;
    struct overlay frozen; /* unchanging, while a checkpoint writes it to the index */
    struct index *index;

    pthread_mutex_t apply_lock; /* guards the rest; held to change `active`, and to cut a record */
    TAILQ_HEAD(, entry) pending;
    _Atomic size_t pending_bytes; /* the length of their record */
    _Atomic size_t active_bytes;  /* a copy of active.bytes */
    _Atomic uint64_t applied;     /* the number of the last update */
};

void rows_init(struct rows *rows);
void rows_destroy(struct rows *rows);

/* As journal_get and journal_seek. `own` is an update's changes, or NULL. */
int rows_get(struct rows *rows, const struct overlay *own, struct journal_row *row);
int rows_seek(struct rows *rows, const struct overlay *own, const struct query *query,
              struct journal_row *row);

/* Puts a record's changes in the active overlay. Only before other threads use the rows. */
int rows_replay(struct rows *rows, const uint8_t *record, size_t length);

/* ---- With apply_lock held ---- */

/* Takes all the entries of `changes`, and makes them visible at once. It cannot fail. */
void rows_apply(struct rows *rows, struct overlay *changes);

/* Encodes the pending changes into `pending_bytes` bytes. */
void rows_encode_pending(const struct rows *rows, uint8_t *record);
void rows_mark_logged(struct rows *rows);

/* Makes the active overlay the frozen one. Nothing may be pending, or frozen already. */
void rows_freeze(struct rows *rows);

/* ---- With no lock ---- */

/* Drops the frozen overlay, which the index now has. */
void rows_thaw(struct rows *rows);

#endif
