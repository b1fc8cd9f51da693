/* A client's address space: its userfaultfd, and the file that each mapped range holds open. */
#ifndef FS_DAX_SESSION_H
#define FS_DAX_SESSION_H

#include "fs/dax/state.h"

struct session;

/*
 * Takes over `uffd`, even on failure. `socket` stays open until session_close. Gives a reference.
 */
int session_create(struct dax *dax, int uffd, int socket, pid_t process, struct session **created,
                   struct pagerfs_token *name);

/* Unmaps everything, and drops the creator's reference. From then on the calls below are -ESRCH. */
void session_close(struct session *session);

/* Takes a reference. NULL if there is none of that name. */
struct session *session_find(struct dax *dax, const struct pagerfs_token *name);
void session_put(struct session *session); /* accepts NULL */

/* Ranges are page-aligned, not empty, and do not wrap around. The file's VMO is shared. */
int session_attach(struct session *session, const struct dax_use *use, uint64_t address,
                   uint64_t length, uint64_t offset, bool storable);
int session_detach(struct session *session, uint64_t address, uint64_t length);
int session_moor(struct session *session, uint64_t address, uint64_t length);

/* Lifts the poison from pages that can be served again. Accepts NULL. */
void session_heal(struct session *session);

/* Adds the faults of live sessions. The caller holds the lock of `dax`. */
void sessions_count_faults(struct dax *dax, struct dax_stats *stats);

#endif
