/*
 * Taking, deleting and rolling back to snapshots. Errors come with a message that names the cause.
 *
 * Thread-safe, and the caller holds no lock. To list or find snapshots, use fs/history/history.h.
 * Programs see each one under the *shelf*, `.pagerfs/snapshots` (fs/names/shelf.h).
 */
#ifndef FS_SNAPSHOT_SNAPSHOT_H
#define FS_SNAPSHOT_SNAPSHOT_H

#include "fs/history/scene.h"

struct history *fs_history(struct fs *fs);

/* A name is any that a directory entry could have. */
int snapshot_check_name(const char *name, struct error *error);

/* history_find_name, with a message. */
int snapshot_find(struct fs *fs, const char *name, struct snapshot *found, struct error *error);

/*
 * Takes a snapshot of all that the filesystem has received, and of the last commit of each file
 * that is in a transaction. It is durable on return. -EEXIST; -EMLINK past SNAPSHOTS_MAX;
 * -EOPNOTSUPP in format 1; -ENOSPC unless all that is reserved fits as new data. `taken` may be
 * NULL.
 */
int snapshot_create(struct fs *fs, const char *name, struct snapshot *taken, struct error *error);

/*
 * Deletes a snapshot, durably, and has given its space back on return. It needs no space. -EBUSY
 * while a stream is being received on top of it or, without `force`, while a file in it is open.
 * With `force` such files give errors from then on.
 */
int snapshot_delete(struct fs *fs, const char *name, bool force, struct error *error);

/*
 * Makes a snapshot the live tree of a volume that is not in use, durably; a crash leaves the old
 * tree or the new. Later snapshots of its line are deleted, which without `force` is -ENOTEMPTY.
 * `dropped` gets their number.
 */
int snapshot_rollback(const char *path, const struct fs_options *options, const char *name,
                      bool force, uint64_t *dropped, struct error *error);

/* Finishes what a crash interrupted, for a volume that is opening for writing. */
int snapshot_recover(struct fs *fs);

#endif
