/* Copies of a shared VMO's pages that are kept elsewhere, and that stores would outdate. */
#ifndef PAGER_CORE_LEND_H
#define PAGER_CORE_LEND_H

#include "pager/core/access.h"

/*
 * Has the copies of a range dropped, if any were lent. It lets go of the object's lock meanwhile.
 */
void lend_recall(struct access *access, uint64_t first, uint64_t end);

#endif
