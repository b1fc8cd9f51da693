/* The requests of the control socket that concern files and mappings. */
#ifndef FS_DAX_REQUEST_H
#define FS_DAX_REQUEST_H

#include "fs/dax/state.h"

/*
 * Checks and serves a request that came on `socket`, and returns the reply's status. It may set
 * `memfd` to a descriptor, which the caller sends and closes.
 */
int request_serve(struct dax *dax, int socket, const struct pagerfs_control_request *request,
                  int *memfd);

#endif
