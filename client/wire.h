/* One connection to a control socket. These calls keep no state, and need no lock. */
#ifndef CLIENT_WIRE_H
#define CLIENT_WIRE_H

#include "client/protocol.h"

/* Returns a descriptor, -ENOTCONN, or -EACCES if the listener is neither root nor this user. */
int wire_connect(const struct pagerfs_token *name);

struct exchange {
    struct pagerfs_control_request request; /* its version is filled in */
    struct pagerfs_control_reply reply;
    const int *sent; /* a descriptor to send, or NULL */
    int *received;   /* where to put the descriptor that a successful reply carries, or NULL */
};

/* Sends the request and waits. Returns the reply's status, or -ENOTCONN if none came. */
int wire_exchange(int socket, struct exchange *exchange);

#endif
