/* The threads that receive requests and run their handlers. One thread calls all but the last. */
#ifndef FS_FUSE_CHANNEL_LOOP_H
#define FS_FUSE_CHANNEL_LOOP_H

#include "fs/fuse/channel/front.h"

struct loop;

/* Answers INIT on the calling thread, and starts the first worker. */
int loop_start(struct server *server, struct loop **loop);

typedef void loop_errand(struct server *server);

/*
 * Keeps a thread listening until the mount ends or the server is told to stop. In the second case
 * requests are still served until `last_errand` has returned.
 */
void loop_supervise(struct loop *loop, loop_errand *last_errand);

/*
 * Waits for the requests in progress, refusing any new ones, and frees the loop. Returns the error
 * that ended it, or 0.
 */
int loop_finish(struct loop *loop);

/* For a handler that is about to wait: has another thread listen. Elsewhere it does nothing. */
void loop_step_aside(void);

#endif
