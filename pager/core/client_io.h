/*
 * I/O that a client may have in flight. It pinned a page while that was exposed, and stores to it
 * with no trap until it ends, however long that takes. A client's horizon (mapping.h) says which
 * pages were protected so long ago that it has ended. Until a watched page is behind the horizons
 * of all who can store to its object:
 *
 *   - every sync that covers it checks it, and no length of time clears it (stores.c);
 *   - it keeps its memory. If that is needed and the horizon does not move, it goes after all, and
 *     the next sync fails.
 *
 * All calls need the object's lock.
 */
#ifndef PAGER_CORE_CLIENT_IO_H
#define PAGER_CORE_CLIENT_IO_H

#include "pager/core/mappings.h"

/* Read it before the pages are checked: what it vouches for has landed by then. */
struct io_horizon client_io_horizon(struct object *object);

/* Notes that the pages of a range, which were exposed, are now protected in every mapping. */
void client_io_note_protected(struct object *object, uint64_t first, uint64_t end);

/* Whether no I/O can store to a watched page any more. If some can, it sees to a later horizon. */
bool client_io_has_ended(struct page *page, const struct io_horizon *horizon);

/* The strongest pin that any client is known to have on a page. */
enum io_pin client_io_pin(const struct page *page);

/* Whether a watched page may lose its memory now. If not, it is among the last to be evicted. */
bool client_io_lets_go(struct page *page, const struct io_horizon *horizon);

#endif
