/*
 * The descendants that a command leaves running. This process is their subreaper, so each becomes
 * its child once the parent has gone. For a process with one thread.
 */
#ifndef CLI_SURVIVORS_H
#define CLI_SURVIVORS_H

#include "util/array.h"

#include <sys/types.h>

struct survivors {
    ARRAY(pid_t) spared; /* children that this process had before the command */
};

/* Call it before the command starts. It returns 0 or a negative errno, and must be freed anyway. */
int survivors_adopt(struct survivors *survivors);
void survivors_free(struct survivors *survivors);

/* Gives them a moment to end by themselves, and kills the rest. Returns how many it killed. */
size_t survivors_end(const struct survivors *survivors);

#endif
