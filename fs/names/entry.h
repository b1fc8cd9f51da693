/*
 * The entries of a directory: a NAME row and an ORDER row each, and the directory's counts of them.
 *
 * A change keeps the directory's size, links, next cookie and times, and the home of the inode that
 * an entry names. That inode's links and parent are the caller's to keep.
 */
#ifndef FS_NAMES_ENTRY_H
#define FS_NAMES_ENTRY_H

#include "fs/core/update.h"

/* -ENAMETOOLONG, or -EINVAL for a name that is empty, has a slash, or is "." or "..". */
int entry_check_name(const char *name);

/* -ENOENT if there is none. `txn` may be NULL. The name has been checked. */
int entry_find(struct fs *fs, struct update *update, uint64_t dir, const char *name,
               struct entry_row *entry);

/*
 * As update_edit, for a directory whose entries are to change: -ENOTDIR, -ENOENT if it was removed,
 * or -EPERM if it is immutable.
 */
int entry_edit_directory(struct update *update, uint64_t dir, struct inode_row **row);

/*
 * As update_edit, for the inode of an entry that is to move or go: -EBADMSG if it is missing or
 * does not match, or -EPERM if it is immutable or append-only.
 */
int entry_edit_inode(struct update *update, const struct entry_row *entry, struct inode_row **row);

/* Adds an entry at the end of the listing. Only the type of `mode` counts. -EEXIST, -EMLINK. */
int entry_insert(struct update *update, uint64_t dir, const char *name, uint64_t ino, mode_t mode);

/* Adds an entry at a place in the listing that this update has just emptied. */
int entry_insert_at(struct update *update, uint64_t dir, const struct entry_row *entry);

/* Removes an entry that entry_find gave. -EPERM if the directory is append-only. */
int entry_remove(struct update *update, uint64_t dir, const struct entry_row *entry);

/* Takes one name from the inode of a removed entry. -ENOTEMPTY for a directory with entries. */
int entry_unlink_inode(struct update *update, const struct entry_row *entry);

#endif
