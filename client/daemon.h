/*
 * The daemons that this process has met, and its connections to them. The caller holds the client
 * lock. A program may close any descriptor, so each is checked before use and replaced if need be.
 */
#ifndef CLIENT_DAEMON_H
#define CLIENT_DAEMON_H

#include "client/wire.h"

#include <string.h>
#include <sys/types.h>

#define DAEMONS_MAX 64
#define CHANNELS_MAX 33 /* the first is for calls made under the lock */

struct channel {
    int fd;
    uint64_t inode; /* of the socket; 0 if there is none */
    bool busy;
};

struct daemon {
    bool known;
    struct pagerfs_token name;
    struct channel channels[CHANNELS_MAX];

    bool registered; /* by the first channel, each time that it connects */
    dev_t device;
    uid_t registered_as;
    enum pagerfs_opens opens;
    bool accepts_user_mode;

    bool in_session;
    bool user_mode;
    struct pagerfs_token session; /* zeros outside one */
};

static inline bool same_token(const struct pagerfs_token *a, const struct pagerfs_token *b)
{
    return memcmp(a, b, sizeof(*a)) == 0;
}

/*
 * Finds or adds one; NULL if there is no room. Unless in session, it is valid only under the lock.
 */
struct daemon *daemon_named(const struct pagerfs_token *name);

/* True if this process is registered with a live daemon of that device, and has kept its rights. */
bool daemon_has_us(dev_t device);

/* Returns the errors of pagerfs_register. */
int daemon_register(struct daemon *daemon, dev_t device, enum pagerfs_opens opens,
                    bool accept_user_mode);

/* Each adds the session to the request, and returns what wire_exchange does. */
int daemon_call(struct daemon *daemon, struct exchange *exchange);
int daemon_call_unlocked(struct daemon *daemon, struct exchange *exchange); /* drops the lock */

/* In the child of fork: leaves the parent's connections and sessions, and registers again. */
void daemons_restart(void);

#endif
