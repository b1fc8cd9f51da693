/*
 * How `pagerfs umount` learns whether the daemon's last flush worked. By then the mount is gone,
 * and the volume may be past writing to.
 *
 * The daemon listens on an abstract socket that is named after its mount, and accepts nobody until
 * it has closed the volume. Then it sends each caller the result. It reads nothing from them.
 */
#ifndef CLI_COMMON_OUTCOME_H
#define CLI_COMMON_OUTCOME_H

#include "cli/common/mounts.h"

/* Returns the listening socket, or an error. */
int outcome_listen(const struct mount_entry *mount);

/*
 * Sends `result`, 0 or a negative errno, and closes `listener`. Does nothing if that is negative.
 */
void outcome_announce(int listener, int result);

/* Returns a connection, or an error if no process of the mount's owner is listening. */
int outcome_connect(const struct mount_entry *mount);

/*
 * Waits for the result, for ever if `timeout_ms` is negative. -ETIMEDOUT; or -EPIPE if the daemon
 * died without one.
 */
int outcome_receive(int connection, int timeout_ms, int *result);

#endif
