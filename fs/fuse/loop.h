/* The threads that receive requests and run their handlers. One thread calls all of these. */
#ifndef FS_FUSE_LOOP_H
#define FS_FUSE_LOOP_H

#include "fs/fuse/front.h"

struct loop;

/* Answers INIT on the calling thread, and starts the first worker. */
int loop_start(struct server *server, struct loop **loop);

/* Keeps a thread listening until the server is told to stop (true) or the mount ends (false). */
bool loop_supervise(struct loop *loop);

/* Waits for the requests in progress, and frees the loop. Returns the error that ended it, or 0. */
int loop_finish(struct loop *loop);

#endif
