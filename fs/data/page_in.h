/* Answering READ: from the extents to the journal, and from there straight into the VMO's pages. */
#ifndef FS_DATA_PAGE_IN_H
#define FS_DATA_PAGE_IN_H

#include "fs/core/content.h"

/* Supplies or fails each absent page of the range. The caller holds no lock past `change`. */
void page_in(struct content *content, uint64_t offset, uint64_t length);

#endif
