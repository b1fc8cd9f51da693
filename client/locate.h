/* Finding the daemon that serves a file. Nothing here keeps state, opens the file or allocates. */
#ifndef CLIENT_LOCATE_H
#define CLIENT_LOCATE_H

#include "client/protocol.h"

#include <limits.h>
#include <sys/types.h>

struct location {
    dev_t device;
    mode_t type;         /* of the file, as in S_IFMT; 0 if there is none */
    char path[PATH_MAX]; /* of the file or, if there is none, its directory */
};

/* Takes a path as openat does. -ENOTTY if the device's number rules pagerfs out. */
int locate_path(int directory, const char *path, struct location *location);

/* Each gives the name of the control socket, or -ENOTTY if the file is not on pagerfs. */
int locate_daemon(const struct location *location, struct pagerfs_token *name);
int locate_daemon_of(int fd, struct pagerfs_token *name);

#endif
