/* One open of a regular file. It holds the inode, and a child of the content's VMO. */
#ifndef FS_DATA_FILE_H
#define FS_DATA_FILE_H

#include "fs/core/protect.h"
#include "fs/transaction/transaction.h"

struct fs_file {
    struct fs *fs;
    struct inode *inode;
    struct content *content;
    struct vmo *vmo;
    int flags;
    struct party party;
    _Atomic unsigned references;
    LIST_ENTRY(fs_file) link; /* under the volume's files_lock */

    /* Under the inode's lock. */
    uint64_t read_end; /* where the last read ended */
    uint64_t read_run; /* bytes read in sequence up to there */
    uint64_t ahead;    /* how far read-ahead has been asked for */
};

/* 0, or why this open cannot change the file. */
int file_check_writable(struct fs_file *file);

/* transaction_enter, for a change that the file's flags allow. `from` is as for protect_check. */
int file_enter(struct fs_file *file, enum change_kind kind, uint64_t from);

/*
 * Starts a change that no write overlaps: checks that it is allowed, takes `change` exclusively,
 * and joins the file's transaction, if it has one. On an error no lock is held.
 */
int file_begin_change(struct fs_file *file, uint64_t from);

/* Unlocks. If anything `changed`, moves mtime and sees to a flush. */
void file_end_change(struct fs_file *file, bool changed);

/* Writes to the VMO, inside a change. */
ssize_t file_store(struct fs_file *file, const void *buffer, size_t length, uint64_t offset);

/* Ends every open, as the volume closes. */
void file_close_all(struct fs *fs);

/* Frees every open and does nothing else. */
void file_free_all(struct fs *fs);

#endif
