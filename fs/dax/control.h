/*
 * The control socket. Each connection has a thread, so a request may wait for the disk, and a
 * client that stalls holds up only itself.
 */
#ifndef FS_DAX_CONTROL_H
#define FS_DAX_CONTROL_H

#include "fs/dax/state.h"

int control_start(struct dax *dax);

/* Hangs up on every client, and waits for its thread. `stopped` is set. May be called again. */
void control_stop(struct dax *dax);

/* Whether the opener has registered, in a way that covers this open. */
bool control_is_registered(struct dax *dax, const struct dax_open *open);

#endif
