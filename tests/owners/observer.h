/*
 * The model test's own eyes on the mount, which is its working directory. It is a stranger to every
 * transaction. A difference from the world ends the test.
 */
#ifndef TESTS_OWNERS_OBSERVER_H
#define TESTS_OWNERS_OBSERVER_H

#include "tests/owners/world.h"

/* Before and after each mount. */
void observer_arrive(void);
void observer_leave(void);

void observer_create(const struct file *file);
struct image observer_read(const struct file *file);

/* The committed state, by a view, and the state that a plain open sees. */
void observer_check_committed(const struct file *file);
void observer_check_now(const struct file *file);

/* The file as the snapshot at `directory` has it. */
void observer_check_copy(const struct file *file, const char *directory, const struct image *right);

/* Closes its descriptor, so that the file can become idle. */
void observer_let_go(const struct file *file);

/* Opens the file again, which returns only when what has been abandoned is undone. */
void observer_settle(struct file *file);

/* Whether the daemon still has the transaction that the world has. */
bool observer_finds_transaction(struct file *file);

#endif
