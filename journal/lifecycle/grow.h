/* What shrinking shares with growing. */
#ifndef JOURNAL_LIFECYCLE_GROW_H
#define JOURNAL_LIFECYCLE_GROW_H

#include "journal/format/format.h"

/* With grow_lock: gives both superblocks a new size, durably. An error fails the journal. */
int store_log_size(struct journal *journal, uint64_t blocks);

#endif
