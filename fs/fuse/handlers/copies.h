/*
 * Copies that the kernel caches of a file that is on its VMO. It does that for splice, sendfile,
 * read-ahead and private mappings, whatever the open says, and knows nothing of stores to the VMO.
 * So a trapped store drops the copies before it lands. Where stores are not trapped, they are
 * dropped by any sync, and shortly after they were made.
 *
 * Thread-safe.
 */
#ifndef FS_FUSE_HANDLERS_COPIES_H
#define FS_FUSE_HANDLERS_COPIES_H

#include "fs/fuse/channel/front.h"

struct copies *copies_create(void);         /* NULL without memory */
void copies_destroy(struct copies *copies); /* accepts NULL */

/* Call it before such a READ is served. After an error, it must not be. */
int copies_lend(struct server *server, const struct handle *handle, uint64_t offset,
                uint64_t length);

/* For a sync: drops the copies that untrapped stores may have outdated. */
void copies_refresh(const struct handle *handle);

/* Waits for the drops under way, and starts no more. Call it while requests are still served. */
void copies_stop(struct copies *copies);

#endif
