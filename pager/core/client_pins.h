/*
 * Memory that a client has pinned for a long time, such as an io_uring's fixed buffers. The kernel
 * stores to it with no trap, and goes on storing to the same memory if the page is evicted. Linux
 * says how much a process has pinned, but not where. So:
 *
 *   - while a process that can store to an object has any, no suspect is cleared, and every
 *     flush checks each one in its range;
 *   - pinning takes write access, so when the amount changes, the pages that are exposed or watched
 *     become `client_pinned`, and are kept from eviction until the amount is zero;
 *   - so does a page that the client is known to have pinned, when it is about to be evicted;
 *   - if pins may lie on pages that could not be kept, syncs fail for as long.
 *
 * Linux leaves some pins out of that amount. They are added once a look at the client has found
 * them, and until then its horizon (client_io.h) has their pages checked and kept. So only what the
 * horizon cannot put off waits for a look: a punch, a shrink, an unmapping, and a sync that is to
 * fail.
 *
 * All calls need the object's lock.
 */
#ifndef PAGER_CORE_CLIENT_PINS_H
#define PAGER_CORE_CLIENT_PINS_H

#include "pager/core/mappings.h"

/* Asks every process that can store to the object. Call it before a suspect is let go. */
void client_pins_refresh(struct object *object);

/* The same, but it waits to learn of the pins that are not counted. */
void client_pins_refresh_fully(struct object *object);

/* Whether any Clean page may be pinned. */
bool client_pins_are_possible(const struct object *object);

/* Keeps a suspect that is known to be pinned, and returns whether it did. Refresh first. */
bool client_pins_keep(struct page *page);

/* For a mapping that is about to join its object's list, and one that is about to leave it. */
void client_pins_enter(struct mapping *mapping);
void client_pins_leave(struct mapping *mapping);

/* Note that pages are losing their memory: a suspect by eviction, or a range whatever it holds. */
void client_pins_note_eviction(struct object *object);
void client_pins_note_punch(struct object *object, uint64_t first, uint64_t end);

/* A pin on a page that is cut off does harm only once the stream has grown over that page again. */
void client_pins_note_shrink(struct object *object, uint64_t new_end);
void client_pins_note_growth(struct object *object);

/* Ends it all, for an object that is mapped no more. */
void client_pins_forget(struct object *object);

#endif
