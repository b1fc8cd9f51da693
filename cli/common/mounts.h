/* The pagerfs mounts in the kernel's table, those whose daemon has died included. */
#ifndef CLI_COMMON_MOUNTS_H
#define CLI_COMMON_MOUNTS_H

#include "util/error.h"

#include <limits.h>
#include <sys/types.h>

/* How long to wait for a volume: umount(8) returns while the daemon is still flushing. */
#define LOCK_WAIT_MS 10000

struct mount_entry {
    char point[PATH_MAX];  /* where it is mounted */
    char volume[PATH_MAX]; /* its source */
    dev_t device;
    uid_t owner;
    bool read_only;
    bool blkdev;
    bool at_point; /* the path that was asked about is the mount point itself */
    bool shared;   /* the same filesystem is mounted somewhere else too */
};

/* Finds the pagerfs mount that `path` is on. -ENODEV if it is on another filesystem. */
int mounts_find(const char *path, struct mount_entry *entry, struct error *error);

/* Finds a mount that holds the volume at `path`. -ENODEV if there is none in this namespace. */
int mounts_find_volume(const char *path, struct mount_entry *entry);

/* Whether this namespace has a mount of the same filesystem. */
bool mounts_has_another(const struct mount_entry *entry);

/*
 * Opens the top directory of the mount that `path` is on, for administrative ioctls. Returns the
 * descriptor, or an error with a message.
 */
int mounts_open_root(const char *path, struct error *error);

/* Whether its daemon has died. */
bool mounts_stale(const struct mount_entry *entry);

/* Unmounts, through fusermount3 for an ordinary user. -EBUSY if it is in use and not `lazy`. */
int mounts_unmount(const struct mount_entry *entry, bool lazy, struct error *error);

/* Moves this process to the mount namespace that a process id or a file names. */
int mounts_enter_namespace(const char *name, struct error *error);

/* If `path` is `directory` or lies under it, the rest of it; otherwise NULL. Both are absolute. */
const char *path_below(const char *directory, const char *path);

#endif
