/* LMDB trusts its file. These calls get a thread out of it alive when the file is damaged. */
#ifndef JOURNAL_INDEX_GUARD_H
#define JOURNAL_INDEX_GUARD_H

#include <errno.h>

#define GUARD_FAULT (-EFAULT)

/*
 * Returns what `work` does, or GUARD_FAULT if guard_escape or a fault cut it short (see
 * journal_catch_faults). So `work` must take no lock and own no memory.
 */
int guard_run(int (*work)(void *context), void *context);

/* Leaves the thread's guard_run. Returns only if there is none. */
void guard_escape(void);

#endif
