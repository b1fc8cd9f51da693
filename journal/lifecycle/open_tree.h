/* Getting a volume of format 2 an index that agrees with its log. */
#ifndef JOURNAL_LIFECYCLE_OPEN_TREE_H
#define JOURNAL_LIFECYCLE_OPEN_TREE_H

#include "journal/core/state.h"

/*
 * Reads the anchor, opens the index, and gives the archive its segments. An index that a crash left
 * behind is brought up to date; one that is missing, damaged or from another time is made anew. A
 * read-only journal does both in memory and in $TMPDIR. -EBADMSG if the log is damaged too.
 */
int open_tree(struct journal *journal, const struct journal_options *options, struct error *error);

#endif
