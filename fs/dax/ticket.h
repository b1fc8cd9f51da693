/* Turning a client's ticket into a use of its file. The caller holds no lock of an inode. */
#ifndef FS_DAX_TICKET_H
#define FS_DAX_TICKET_H

#include "fs/dax/state.h"

/* -EBADF if the ticket is false or has run out. `socket` stays open until the use ends. */
int use_begin(struct dax *dax, const struct pagerfs_ticket *ticket, int socket,
              struct dax_use *use);
void use_copy(struct dax *dax, const struct dax_use *from, int socket, struct dax_use *use);

/* It may end the file's open, and so abort a transaction. */
void use_end(struct dax *dax, struct dax_use *use);

#endif
