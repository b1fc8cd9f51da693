/* Getting requests to the user pager, and showing them and their replies to the tracer. */
#ifndef PAGER_BASE_PORT_H
#define PAGER_BASE_PORT_H

#include "pager/base/state.h"

/*
 * Runs the handler, or queues the request, in `packet` if that is not NULL. It takes over `packet`.
 * The caller holds no lock. Returns -EBADFD once the object is complete, or -ENOMEM.
 */
int port_raise(struct object *object, enum pager_command command, uint64_t first, uint64_t end,
               struct packet *packet);

/* Raises COMPLETE, now or after the deliveries under way (I9). The caller holds no lock. */
void port_complete(struct object *object);

/* Sets a packet aside, if requests are queued, for one that must not be lost. */
int port_reserve_packet(const struct pager *pager, struct packet **packet);

/* Returns `status`. */
int trace_reply(struct object *object, const char *name, uint64_t offset, uint64_t length,
                int status);

#endif
