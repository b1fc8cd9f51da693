/* Notices a lost row, by comparing an inode's rows of one type with its own count of them. */
#ifndef FS_NAMES_TALLY_H
#define FS_NAMES_TALLY_H

#include "fs/core/inode.h"

/*
 * `type` is ROW_ORDER or ROW_XATTR. Scans them all, and gives -EBADMSG if some are missing. It
 * takes no lock: if the inode changes meanwhile, nothing can be told and the result is 0.
 */
int tally_rows(struct fs *fs, uint64_t ino, enum row_type type);

#endif
