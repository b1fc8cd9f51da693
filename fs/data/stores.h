/* Stores through mappings of a VMO, where its file's attributes depend on finding them now. */
#ifndef FS_DATA_STORES_H
#define FS_DATA_STORES_H

#include "fs/fs.h"

/*
 * Accounts for every store so far, so that none moves mtime later and the next one does. The caller
 * holds no lock. A failure is left for the next writeback to meet.
 */
void stores_settle_times(struct fs *fs, uint64_t ino);

#endif
