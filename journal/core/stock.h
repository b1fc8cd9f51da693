/*
 * Keeping the archive's stock ahead of the changes in memory (J8). On a volume with no archive
 * these do nothing, and succeed.
 */
#ifndef JOURNAL_CORE_STOCK_H
#define JOURNAL_CORE_STOCK_H

#include "journal/core/update.h"

/*
 * Before an update: stocks what an ordinary one can need. It may run the cleaner, and returns
 * NO_ROOM if that failed; or an error, if the thread was told to try again.
 */
int stock_prepare(struct journal *journal);

/* Notes that the thread will not try again. */
void stock_forget(struct journal *journal);

/* What that keeps in stock beyond the changes in memory. */
uint64_t stock_margin(struct journal *journal);

/* As an update ends: charges for its changes, or gives JOURNAL_AGAIN. */
int stock_charge(struct journal_update *update);

/* Gives back what was charged for changes that were dropped, or that replaced others. */
void stock_refund(struct journal *journal, uint64_t price);

/* The price of the rows changed and removed at which a checkpoint is due; whether it is, so often.
 */
uint64_t stock_limit(struct journal *journal);
bool stock_is_due(struct journal *journal, unsigned times);

/* Whether the sweep is a segment or more behind, and has room to go on. */
bool stock_wants_sweep(struct journal *journal);

#endif
