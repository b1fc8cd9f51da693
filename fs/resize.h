/* Truncation and fallocate. */
#ifndef FS_RESIZE_H
#define FS_RESIZE_H

#include "fs/content.h"

/*
 * Drops pages whose extents have just changed. Call vmo_untrapped_reload once the locks are off.
 * It lacks memory only for a range inside one run of dirty zeros, which then stays as it is.
 */
int resize_drop_pages(struct content *content, uint64_t first, uint64_t end);

#endif
