/* Making room in the cache. The first two need the caller to have no lock. */
#ifndef PAGER_CORE_RECLAIM_H
#define PAGER_CORE_RECLAIM_H

#include "pager/base/state.h"

/* Evicts or waits until it can take some credit. Returns how much, at most `count`, or an error. */
int64_t reclaim_credit(struct pager *pager, uint64_t count);

/* Raises WRITEBACK and slows the caller, as the share of dirty pages demands. */
int reclaim_pace(struct pager *pager);

/* Notes that `count` pages are about to be dirtied, and says whether to call reclaim_pace first. */
bool reclaim_pace_due(struct pager *pager, uint64_t count);

#endif
