/* Finding pagerfs mounts in the kernel's table. It works for a mount whose daemon has died too. */
#ifndef CLI_MOUNTS_H
#define CLI_MOUNTS_H

#include "util/error.h"

#include <limits.h>
#include <stdbool.h>
#include <sys/types.h>

struct mount_entry {
    char point[PATH_MAX];  /* where it is mounted */
    char volume[PATH_MAX]; /* its source */
    dev_t device;
    bool at_point; /* the path that was asked about is the mount point itself */
    bool shared;   /* the same filesystem is mounted somewhere else too */
};

/* Finds the pagerfs mount that `path` is on. -ENODEV if it is on another filesystem. */
int mounts_find(const char *path, struct mount_entry *entry, struct error *error);

/* Finds a mount of the volume at `path`. -ENODEV if there is none in this namespace. */
int mounts_find_volume(const char *path, struct mount_entry *entry);

/*
 * Opens the top directory of the mount that `path` is on, for administrative ioctls. Returns the
 * descriptor, or an error with a message.
 */
int mounts_open_root(const char *path, struct error *error);

#endif
