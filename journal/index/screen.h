/*
 * Checks the pages that a write transaction of LMDB's is about to trust. A read of a damaged page
 * can only fault, which guard.h contains. A write copies, splits and merges pages in the heap by
 * the sizes that they state, and would corrupt it.
 *
 * A screen reads the committed file with pread: the meta pages, the free list, and each page near a
 * key that is asked about, once. It takes memory for the branches among them. It is for one thread
 * and one transaction. It takes no lock, and may be called inside guard_run if it is ended outside.
 *
 * It vouches for the layout, and not for the rows. Nor can it see that the free list names a page
 * in use which the transaction never comes near. LMDB then overwrites that page: a later screen
 * refuses it, and a reader must verify what it finds there.
 */
#ifndef JOURNAL_INDEX_SCREEN_H
#define JOURNAL_INDEX_SCREEN_H

#include <stddef.h>

struct screen;

/* Before mdb_txn_begin. These three return 0, -EBADMSG or -ENOMEM; this one also fstat's error. */
int screen_begin(int fd, struct screen **result);

/*
 * Before every put, and every deletion, of the transaction. MDB_APPEND also goes to the last leaf,
 * as a put of the highest key would. Keys may come in any order, and cost least in runs that rise.
 * After an error the transaction must be aborted.
 */
int screen_put(struct screen *screen, const void *key, size_t length);
int screen_delete(struct screen *screen, const void *key, size_t length);

void screen_end(struct screen *screen); /* NULL is allowed */

#endif
