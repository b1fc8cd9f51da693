/*
 * The cache's budget and queues.
 *
 * Credit is the right to one page. Calls that take a page need its object's lock; all of them take
 * the pager's lock themselves, unless they say otherwise.
 */
#ifndef PAGER_BASE_CACHE_H
#define PAGER_BASE_CACHE_H

#include "pager/base/state.h"

#define EPOCH_SECONDS 10
#define OLDEST_AGE 3 /* in epochs: the fourth queue */

uint64_t cache_now(const struct pager *pager);

/* Reads the clock. Pages age only by this, so an idle pager does nothing. */
unsigned cache_tick(struct pager *pager);

/* Takes all of the credit, or none. */
bool cache_try_credit(struct pager *pager, uint64_t count);
void cache_return_credit(struct pager *pager, uint64_t count);

/* Turns credit into pages that are in no queue yet, and back into free room. */
void cache_borrow(struct pager *pager, struct page **pages, size_t count, bool in_memfd);
void cache_return(struct pager *pager, struct page *page);

/* Trades a borrowed page that has a buffer for one that has none. */
struct page *cache_shed_buffer(struct pager *pager, struct page *page);

/* Queues a borrowed page. */
void cache_admit(struct page *page, struct object *object, enum page_state state);
void cache_remove(struct page *page);

/* Sets the state, and makes the page the newest in the queue that its state and flags call for. */
void cache_requeue(struct page *page, enum page_state state);

/* Counts as an access. */
void cache_touch(struct page *page);

/* Whether so many more pages may be kept from eviction. */
bool cache_fits_unevictable(struct pager *pager, uint64_t count);

/* Whether to evict DONT_NEED pages before taking more memory. The caller has the pager's lock. */
bool cache_should_recycle(const struct pager *pager);

#endif
