/*
 * The descendants that a command leaves running. This process is their subreaper, so each becomes
 * its child once the parent has gone. For a process with one thread.
 */
#ifndef CLI_COMMON_SURVIVORS_H
#define CLI_COMMON_SURVIVORS_H

#include "util/array.h"

#include <sys/types.h>

struct survivors {
    ARRAY(pid_t) exempt; /* children that this process had before the command */
};

/* Call it before the command starts. It returns 0 or a negative errno, and must be freed anyway. */
int survivors_adopt(struct survivors *survivors);
void survivors_free(struct survivors *survivors);

/* Whether a process could be in the middle of work that must not be cut in two. */
typedef bool survivor_test(void *context, pid_t process);

/*
 * Gives them a moment to end by themselves, and then waits until none passes `is_at_work`. Returns
 * 0; or an exit status, if one that had passed it fails, or a signal that is blocked asks
 * for an end.
 */
int survivors_await(const struct survivors *survivors, survivor_test *is_at_work, void *context);

/* Gives them a moment to end by themselves, and kills the rest. Returns how many it killed. */
size_t survivors_end(const struct survivors *survivors);

#endif
