/* The moves (moves.h) that end opens and processes, and what the world loses with them. */
#ifndef TESTS_OWNERS_ENDS_H
#define TESTS_OWNERS_ENDS_H

#include "tests/owners/world.h"

enum end {
    END_SUCCESS,
    END_FAILURE,
    END_KILL,
};

bool move_end(struct process *process, enum end how);
bool move_unmap(struct handle *handle);
bool move_close(struct handle *handle);

/* Kills every process, once the daemon is gone, and empties the world of all but its files. */
void clear_world(void);

/* These two give no order. */
void after_close(struct handle *handle);
void drop_lock(struct file *file);

/* The files that its end could bear on. */
unsigned files_of(struct process *process);

/* The manual makes no promise for the death of a child that has a mapping but no descriptor. */
bool needs_descriptor(const struct handle *handle);

#endif
