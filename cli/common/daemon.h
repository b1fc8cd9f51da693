/*
 * The life of the process that serves a mount: fork, recovery, signals, logging and the last flush.
 */
#ifndef CLI_COMMON_DAEMON_H
#define CLI_COMMON_DAEMON_H

#include "fs/fuse/options.h"

#include <limits.h>

struct daemon_plan {
    char volume[PATH_MAX]; /* both absolute */
    char directory[PATH_MAX];
    struct mount_options options;
    bool foreground;
    int failure_status;
};

/*
 * Returns an exit status, having printed the reason for a failure. In the background it returns as
 * soon as the directory is usable; in the foreground, once the volume is closed again.
 */
int daemon_run(const struct daemon_plan *plan);

#endif
