/*
 * Stores that no trap reports: finding them by fingerprint (stores.c), and keeping pages untrapped
 * (untrapped.c). Calls that take an object or a page need the object's lock.
 */
#ifndef PAGER_CORE_STORES_H
#define PAGER_CORE_STORES_H

#include "pager/core/access.h"

struct fingerprint fingerprint_of(const void *page_bytes);
struct fingerprint fingerprint_of_zeros(void);

/* Write-protects the exposed pages of a range in every mapping, unless they stay writable. */
void stores_protect(struct object *object, uint64_t first, uint64_t end);

/* pages_read for writeback. It fingerprints the copy, as a store may land while it is taken. */
int stores_copy(struct object *object, char *to, uint64_t offset, size_t length);

/* Takes a watched or untrapped page's present bytes as the ones that the user pager has. */
void stores_accept(struct page *page);

/* Fingerprints a page that is not Dirty and whose stores have all been trapped so far. */
int stores_take_fingerprint(struct page *page);

/* Records what Clean pages hold, before they are dirtied on a guess. */
int stores_note_before_guess(struct object *object, uint64_t first, uint64_t end);

/* Makes a watched or untrapped page Dirty if it has changed. */
int stores_check(struct page *page);

/* Whether a watched Clean page may be evicted. If not, it has left the head of its queue. */
bool stores_confirm_clean(struct page *page);

/* Settles every doubt, for an object that is mapped no more. It keeps the lock. */
int stores_settle(struct object *object);

/* A step: in an untrapped object, makes all pages before `end` so. Returns 1 when they are. */
int64_t untrapped_extend(struct access *access, uint64_t end);

/* A step: loads pages and makes them untrapped. */
int64_t untrapped_add(struct access *access, uint64_t first, uint64_t end);

/* False for a page that only readers have moored: stores to it are trapped as usual. */
bool untrapped_stays_writable(const struct page *page);

/* Looks for stores in the untrapped pages of a range. It drops the lock between batches. */
int untrapped_scan(struct object *object, uint64_t first, uint64_t end);

/* Notes that a mapping of either kind has ended, and ends what only mappings kept. */
void untrapped_mapping_ended(struct object *object, bool writable);

#endif
