/* The repair that goes with journal_check. */
#ifndef JOURNAL_REPAIR_CHECK_ROWS_H
#define JOURNAL_REPAIR_CHECK_ROWS_H

#include "journal/check.h"

/* Drops its own rows that are unsound, and counts again. For a journal opened with `repair`. */
int journal_recount(struct journal *journal, const struct journal_examiner *examiner);

#endif
