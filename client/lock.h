/*
 * The one lock over the client's state. Signals are blocked while it is held, because handlers may
 * call open, mprotect and msync. Its holder never touches a mapping, and so never waits
 * for a fault.
 */
#ifndef CLIENT_LOCK_H
#define CLIENT_LOCK_H

void client_lock(void);
void client_unlock(void);

/*
 * False if this thread has the lock already, or is the child of vfork or of a bare clone, in which
 * the state still describes the parent.
 */
bool client_may_lock(void);

#endif
