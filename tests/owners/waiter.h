/* One process at a time may wait for a file. It can make no move, but can be killed. */
#ifndef TESTS_OWNERS_WAITER_H
#define TESTS_OWNERS_WAITER_H

#include "tests/owners/world.h"

bool anyone_waits(void);
bool is_waiting(const struct process *process);
bool is_awaited(const struct file *file);
void require_still_waiting(void);

/* An open that joins the transaction may tie whoever waits to the owner. */
bool may_admit_waiter(const struct handle *handle);

/* A direct store that waits must find its page still there. */
bool may_shrink(const struct file *file);

/* Follows the order of a direct store or, with an empty span, of a begin. */
void start_waiting(struct handle *handle, struct span span, uint32_t stamp);

/* It is about to be killed. */
void forget_waiter(void);

/* Follows whatever may have ended a transaction. */
void wake(void);

#endif
