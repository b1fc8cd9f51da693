/* An object's slots and pages: finding, making, changing and dropping them. All need its lock. */
#ifndef PAGER_CORE_PAGE_H
#define PAGER_CORE_PAGE_H

#include "pager/base/state.h"

RB_PROTOTYPE(page_tree, page, by_index, compare_pages)

enum slot_kind {
    SLOT_PAGE,
    SLOT_ABSENT,
    SLOT_PAST_END,
    SLOT_MARKER,
    SLOT_ZERO,
};

struct slot {
    enum slot_kind kind;
    struct page *page;
    uint64_t end; /* of the run of slots like it; a page is a run of one */
};

struct slot slot_at(struct object *object, uint64_t index);

/* As slot_at, but a Clean page over a dirty zero (I3) has the kind SLOT_ZERO. */
struct slot slot_look_under(struct object *object, uint64_t index);

/* The first page at or after `index`, and the one after a page. NULL if there is none. */
struct page *page_from(struct object *object, uint64_t index);
struct page *page_after(struct page *page);

/* The same among the Dirty and AwaitingClean pages. */
struct page *dirty_page_from(struct object *object, uint64_t index);
struct page *dirty_page_after(struct page *page);

// NOLINTBEGIN(bugprone-macro-parentheses): `page` is declared

/* Runs over the pages of a range. The body must not drop `page`. */
#define FOR_PAGES(page, object, first, end)                                                        \
    for (struct page *page = page_from(object, first); (page) && (page)->index < (end);            \
         (page) = page_after(page))

/* Runs over the Dirty and AwaitingClean pages of a range. The body may clean `page`. */
#define FOR_DIRTY_PAGES(page, object, first, end)                                                  \
    for (struct page *page = dirty_page_from(object, first), *following;                           \
         (page) && (page)->index < (end) && (following = dirty_page_after(page), true);            \
         (page) = following)

// NOLINTEND(bugprone-macro-parentheses)

/* Makes a borrowed page the Clean page at `index`. */
void page_insert(struct object *object, struct page *page, uint64_t index);

/* Moves a page between states, and releases the charges of a page that becomes Clean. */
void page_set_state(struct page *page, enum page_state state);

/* Makes a page watched. If it is Clean, its checks (stores.c) start over from now. */
void page_suspect(struct page *page);

/* Makes a suspect `checked`, or else watched no more. */
void page_acquit(struct page *page, bool for_good);

/* Makes the pages of a range Dirty, each with `charge`. None of them is Dirty yet. */
int pages_dirty(struct object *object, uint64_t first, uint64_t end, enum charge charge);

/* Evicts those of the Clean pages that really are unchanged, and returns how many. */
size_t pages_evict(struct object *object, struct page **pages, size_t count);

bool pages_pinned(struct object *object, uint64_t first, uint64_t end);

/* Frees the pages of a range, in any state, and leaves the zeros and markers. */
void pages_drop(struct object *object, uint64_t first, uint64_t end);

/* Makes a range absent. It can fail only if `end` is not NO_END, and then changes nothing. */
int slots_drop(struct object *object, uint64_t first, uint64_t end);

/* Markers are only a cache: they are forgotten when there are too many. */
int markers_add(struct object *object, uint64_t first, uint64_t end);
void markers_limit(struct object *object);

/* Copy bytes of consecutive resident pages. A NULL source is zeros. */
int pages_read(struct object *object, void *to, uint64_t offset, size_t length);
int pages_write(struct object *object, const void *from, uint64_t offset, size_t length);

/* Keeps the fills in flight from installing a range (I5). In supply.c. */
void fills_spoil(struct object *object, uint64_t first, uint64_t end);

/* Whether a fill in flight should install the slot. */
bool fills_cover(struct object *object, uint64_t index);

#endif
