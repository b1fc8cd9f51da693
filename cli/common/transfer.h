/* Carries the stream of a send or a receive between a mount's daemon and this process's own. */
#ifndef CLI_COMMON_TRANSFER_H
#define CLI_COMMON_TRANSFER_H

#include "client/protocol.h"
#include "util/error.h"

/*
 * `fd` is a directory of the mount. Both show progress on a terminal, stop gently at SIGINT and
 * SIGTERM, and take over SIGALRM. They return once the daemon has finished, also after an error.
 */
int transfer_to_stdout(int fd, struct pagerfs_ioc_start_transfer *start, struct error *error);
int transfer_from_stdin(int fd, struct pagerfs_ioc_end_transfer *result, struct error *error);

#endif
