/*
 * A session lets a daemon serve this process's faults. The caller holds the client lock.
 *
 * One thread guards each session. It has a descriptor table of its own, which holds the userfaultfd
 * and the session's connection. So the program cannot close them, no child inherits them, and the
 * daemon sees them close exactly when this address space ends. If the daemon goes first, the open
 * userfaultfd keeps faults waiting, where they would otherwise find zeros, until the thread has
 * turned every mapping into SIGBUS.
 */
#ifndef CLIENT_SESSION_H
#define CLIENT_SESSION_H

#include "client/daemon.h"
#include "client/table.h"

#define GUARD_NAME "pagerfs-guard" /* of the thread */

/* Does nothing if there is one. Its pthread_create is the only allocation under the lock. */
int session_start(struct daemon *daemon);

/* Makes a region REGION_LOST, in place of whatever is mapped there. */
void session_lose(struct region *region);

#endif
