/*
 * Tells a format-1 index that is newer than its log, as a copy of a mounted volume may have, from
 * one that a crash left just ahead of the seal. Replay cannot: it finds nothing to do in either.
 */
#ifndef JOURNAL_LIFECYCLE_REACH_H
#define JOURNAL_LIFECYCLE_REACH_H

#include "journal/format/format.h"

struct journal;

/*
 * For the open, once the seal is read and before any record is replayed. Returns 0 if the log has
 * come as far as the checkpoint, -EBADMSG if it has not, or another error; `error` names the cause.
 * It reads nothing unless the seal lags.
 */
int check_log_reaches(struct journal *journal, const struct checkpoint *checkpoint,
                      struct error *error);

#endif
