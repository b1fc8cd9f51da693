/*
 * Serves an open filesystem to the kernel through FUSE.
 *
 *     fs_open, server_mount, server_serve, server_destroy, fs_close, unmounter_release
 *
 * The server borrows the filesystem, and leaves signals and the process's lifetime to its caller.
 * Fork before any of these: threads do not survive it.
 */
#ifndef FS_FUSE_SERVER_H
#define FS_FUSE_SERVER_H

#include "fs/fuse/options.h"

struct server;

/*
 * Asks the kernel not to make this process wait for the writeback that it must itself serve, and
 * starts the sentinel (sentinel.h). Call it while there is one thread, so before fs_open. A refusal
 * is not an error.
 */
void server_prepare_process(void);

/*
 * Mounts `fs` on `directory`, with type fuse.pagerfs or fuseblk.pagerfs and the absolute path of
 * `volume` as its source. Programs that use the directory wait until server_serve runs.
 */
int server_mount(struct fs *fs, const char *volume, const char *directory,
                 const struct mount_options *options, struct server **server, struct error *error);

typedef void server_ready(void *context);

/*
 * Answers requests until the directory is unmounted or server_stop is called. Calls `ready`, if it
 * is not NULL, on this thread once the directory is usable. No request is in progress on return.
 */
int server_serve(struct server *server, server_ready *ready, void *context, struct error *error);

/*
 * Makes server_serve collect the dirty pages of the kernel's cache, and return. Safe in a signal
 * handler, at any time from server_mount to server_destroy.
 */
void server_stop(struct server *server);

/* Whoever ended a blkdev mount, and is still waiting in umount. */
struct unmounter;

/*
 * Unmounts the directory if it is still mounted, and ends every open. fs_close then flushes.
 * Returns the unmounter, or NULL.
 */
struct unmounter *server_destroy(struct server *server);

/* Lets umount return, and frees the unmounter. Call it once the volume is free. Accepts NULL. */
void unmounter_release(struct unmounter *unmounter);

#endif
