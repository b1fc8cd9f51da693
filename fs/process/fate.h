/*
 * Whether another process has ended, and how. A process counts as ended from the moment that its
 * last thread has lost the address space, before it closes its files. Thread-safe. Only
 * fate_await_if_dying waits for the process that it asks about: the rest may run under any lock.
 */
#ifndef FS_PROCESS_FATE_H
#define FS_PROCESS_FATE_H

#include "fs/process/proc.h"

enum fate {
    FATE_ALIVE,
    FATE_SUCCEEDED,
    FATE_FAILED, /* a status other than 0 */
    FATE_KILLED,
    FATE_UNKNOWN, /* it has ended, and the kernel will not say how */
};

/* Of a thread that is blocked in a request, as it is in the FLUSH of its last close. */
enum fate fate_of_caller(pid_t thread);

/*
 * Linux hands a dying process's robust mutexes on while it still has its address space. If a signal
 * or an error is ending this one, waits until it counts as ended. False if that takes over a
 * second. Unlocked (proc.h).
 */
bool fate_await_if_dying(pid_t process);

#define FORKS_MAX 256 /* looked at in one search */

/* A child, or a later descendant, that is alive, or is ending now and has run no other program. */
typedef bool fate_visitor(void *context, pid_t process, enum fate fate);

/* Visits those, until `visit` returns true. */
void fate_each_fork(pid_t process, fate_visitor *visit, void *context);

/* Stays with one process, even when its number is used again. */
struct watch;

/* Gives a reference, or NULL for a pid of 0 or without memory. The calls below accept NULL. */
struct watch *watch_get(pid_t process);
void watch_put(struct watch *watch);

pid_t watch_process(const struct watch *watch);
const char *watch_name(const struct watch *watch);
enum fate watch_fate(const struct watch *watch);

/* True once it has also closed every file. This is cheaper than its fate. */
bool watch_is_over(const struct watch *watch);

#endif
