/*
 * What a process can do in the model test. Each move gives its orders, requires a result that
 * rules.h allows, and updates the world. One that returns false has done nothing: it does not apply
 * to that handle, or nothing could be learned from its result. ends.h has more.
 */
#ifndef TESTS_OWNERS_MOVES_H
#define TESTS_OWNERS_MOVES_H

#include "tests/owners/world.h"

enum begin_call {
    BEGIN_NOWAIT,
    BEGIN_WAITING,
    BEGIN_F2FS,
};

enum commit_call {
    COMMIT_FSYNC,
    COMMIT_MSYNC,
    COMMIT_MSYNC_PAGE,
    COMMIT_LIBRARY,
    COMMIT_F2FS,
};

/* The child of `parent`, or with NULL a new process, a child of `ancestor`. */
bool move_fork(struct process *parent, const struct actor *ancestor);

struct handle *move_open(struct process *process, struct file *file, int flags); /* or NULL */
bool move_dup(struct handle *handle);
bool move_map(struct handle *handle, enum mapping mapping);
bool move_lock(struct handle *handle, enum lock kind);
bool move_unlock(struct handle *handle);

bool move_write(struct handle *handle, struct span span);
bool move_store(struct handle *handle, struct span span);
bool move_punch(struct handle *handle, struct span span);
bool move_truncate(struct handle *handle, unsigned size);

bool move_read(struct handle *handle, unsigned cell);
bool move_load(struct handle *handle, unsigned cell);
bool move_stat(struct handle *handle);
bool move_advise(struct handle *handle, int advice);
bool move_write_back(struct handle *handle);

bool move_begin(struct handle *handle, enum begin_call call);
bool move_commit(struct handle *handle, enum commit_call call);
bool move_discard(struct handle *handle, bool by_f2fs);
bool move_commit_page(struct handle *handle, unsigned page);
bool move_discard_page(struct handle *handle, unsigned page);

/*
 * Takes a new open that has written in a transaction, and closes it with so much read-ahead under
 * way that the daemon hears of its end late. At once the process opens again, writes and syncs.
 */
void move_overtake(struct handle *handle, int flags, struct span span);

#endif
