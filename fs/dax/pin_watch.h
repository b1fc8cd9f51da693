/*
 * Tells the pager what may be pinned in one client. The pager asks with a VMO locked, when most of
 * /proc must not be read, so it gets the last findings, and a thread looks again meanwhile. Where
 * the pager must know of pins that VmPin leaves out, it waits for that thread, for a limited time.
 */
#ifndef FS_DAX_PIN_WATCH_H
#define FS_DAX_PIN_WATCH_H

#include "pager/mapping.h"

#include <sys/types.h>

struct pin_watch;

/* Call it before the address space has any mapping. */
int pin_watch_start(struct address_space *space, pid_t process, struct pin_watch **result);

/* Call it once the address space is destroyed, with no lock held: it waits for a look to end. */
void pin_watch_stop(struct pin_watch *watch);

#endif
