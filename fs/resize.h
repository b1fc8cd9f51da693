/* Truncation and fallocate. */
#ifndef FS_RESIZE_H
#define FS_RESIZE_H

#include "fs/content.h"

/* Raises the size to `size` if it is lower. The caller holds `change` exclusively, and no more. */
int resize_grow(struct content *content, uint64_t size);

/* Drops pages whose extents have just changed. Call vmo_untrapped_reload once the locks are off. */
int resize_drop_pages(struct content *content, uint64_t first, uint64_t end);

#endif
