/* Answering READ: from the extents to the journal, and from there straight into the VMO's pages. */
#ifndef FS_PAGE_IN_H
#define FS_PAGE_IN_H

#include "fs/content.h"

/* Supplies or fails each absent page of the range. The caller holds no lock past `change`. */
void page_in(struct content *content, uint64_t offset, uint64_t length);

#endif
