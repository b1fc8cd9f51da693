/*
 * Whether the mount is synchronous now. `mount -o remount,sync` changes that in the kernel, which
 * tells the daemon nothing, so the mount table is watched. Thread-safe; the lock is a leaf.
 */
#ifndef FS_FUSE_CHANNEL_MOUNT_FLAGS_H
#define FS_FUSE_CHANNEL_MOUNT_FLAGS_H

#include <pthread.h>
#include <stdio.h>
#include <sys/types.h>

struct mount_flags {
    pthread_mutex_t lock;
    FILE *table; /* NULL without /proc: `sync` then stays as it was given */
    int changes; /* an epoll set of the table, which is cheaper to ask than the table is */
    dev_t device;
    bool sync;
};

/* Call it once the filesystem is mounted, and before a request is served. */
void mount_flags_watch(struct mount_flags *flags, dev_t device, bool sync);
void mount_flags_end(struct mount_flags *flags); /* accepts zeros */

/* It costs one quick system call, unless the table has changed. */
bool mount_flags_sync(struct mount_flags *flags);

#endif
