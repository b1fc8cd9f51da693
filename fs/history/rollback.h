/* Making a snapshot the live tree. Nothing else may use the volume, and no inode may be cached. */
#ifndef FS_HISTORY_ROLLBACK_H
#define FS_HISTORY_ROLLBACK_H

#include "fs/history/history.h"

/*
 * In one update, deletes the later snapshots of its line and makes that line live. From then on
 * scene_of_live shows the snapshot. It does not commit.
 */
int rollback_begin(struct history *history, const struct snapshot *snapshot);

/*
 * Does the rest, if a rollback is unfinished: reverts the tip, and works out its orphans and held
 * pages anew. It reads every row of the tip. It may be killed and run again.
 */
int rollback_finish(struct history *history);

#endif
