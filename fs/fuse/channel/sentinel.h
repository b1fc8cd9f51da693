/*
 * A small process that sees to it that a killed daemon really ends.
 *
 * A thread that makes the kernel write or drop cached pages waits, past any signal, for requests
 * that only its own daemon can answer. If the daemon is killed just then, that thread would keep
 * the device open for ever, and every program on the mount would hang. The sentinel sleeps until
 * the daemon dies, and then fails each request, as the kernel would have, until the last
 * thread is gone.
 *
 * There is one for the process. Without one, all calls still work.
 */
#ifndef FS_FUSE_CHANNEL_SENTINEL_H
#define FS_FUSE_CHANNEL_SENTINEL_H

#define SENTINEL_SLOTS 1032

/* Call it on the process's first thread, before there is another. */
void sentinel_start(void);

/* Gives it the device. The daemon's own descriptor no longer ends the connection. */
void sentinel_guard(int device);

/* Makes it keep a descriptor open for at least as long as the device. Call it first. */
void sentinel_hold(int descriptor);

/* Ends it, and waits. */
void sentinel_stop(void);

struct wire_buffer;

/*
 * Shares the first page of a thread's buffer with the sentinel, which can then see what request is
 * unanswered. The buffer must start a new mapping. Returns the slot, or -1. Thread-safe.
 */
int sentinel_take_slot(struct wire_buffer *buffer);
void sentinel_return_slot(int slot); /* accepts -1 */

#endif
