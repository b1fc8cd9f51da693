/*
 * Recovery: from the index and the log to the rows as they were. It writes nothing.
 *
 * The chain ends at the first frame that is not whole. If no seal, frame or checkpoint knew that
 * frame to be durable, it is a torn tail, and no commit that it belongs to was acknowledged.
 * Otherwise it is damage.
 */
#ifndef JOURNAL_LIFECYCLE_REPLAY_H
#define JOURNAL_LIFECYCLE_REPLAY_H

#include "journal/format/format.h"

/*
 * Puts the records since the checkpoint in the overlay, and the log's head after the last of
 * them. Damage is -EBADMSG; with `repair` it is noted in `log_damage`, and ends the chain.
 * `known_durable` is the highest sequence that anything in the volume called durable.
 */
int replay_log(struct journal *journal, uint64_t *known_durable, struct error *error);

/* Loads the totals and the segments' rows. With `repair`, damage is noted in `counter_damage`. */
int replay_counters(struct journal *journal, struct error *error);

#endif
