/* Finds space that snapshots have kept for nobody. */
#ifndef TESTS_SUPPORT_LEAKS_H
#define TESTS_SUPPORT_LEAKS_H

#include "fs/fs.h"

/*
 * Requires that a volume which has just been opened for writing has no unfinished work. Then it
 * deletes every snapshot and every file, and requires that no page and no row of theirs is left.
 * It ignores `context`, which is there so that the crash simulator can call it.
 */
int leaks_find(void *context, struct fs *fs, struct error *error);

#endif
