/*
 * Whether another process holds a robust mutex. Linux hands one on as its holder starts to die,
 * before it tells the daemon anything, and /proc/locks does not show it. Thread-safe.
 */
#ifndef FS_PROCESS_MUTEXES_H
#define FS_PROCESS_MUTEXES_H

#include <sys/types.h>

/*
 * Asks about `thread`, or about all of `process` if that is 0. False without the right to trace it.
 * It waits for an exec and holds the address space for a moment, so it is "unlocked" (proc.h).
 */
bool mutexes_are_held(pid_t process, pid_t thread);

#endif
