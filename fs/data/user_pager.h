/*
 * The filesystem's side of the pager protocol. Requests are served on the thread that raises them.
 */
#ifndef FS_DATA_USER_PAGER_H
#define FS_DATA_USER_PAGER_H

#include "fs/fs.h"

/* Makes the volume's pager. The volume frees it. */
int user_pager_create(struct fs *fs);

#endif
