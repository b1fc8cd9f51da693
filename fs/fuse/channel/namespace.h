/* Whether the daemon runs in a container. Without /proc it is taken to. */
#ifndef FS_FUSE_CHANNEL_NAMESPACE_H
#define FS_FUSE_CHANNEL_NAMESPACE_H

#include <sys/types.h>

/* It is in the machine's first pid namespace, and so can see every process. */
bool namespace_has_all_pids(void);

/* It is in the first user namespace, the only one whose capabilities count everywhere. */
bool namespace_has_all_users(void);

/* Whether its user namespace maps this id. True if that cannot be told. */
bool namespace_has_user(uid_t user);

#endif
