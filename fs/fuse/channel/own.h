/*
 * The daemon's own descriptors of files on its mount. Some things can be asked of the kernel's
 * cache only through one: to write dirty pages back and keep them, or to take a new size.
 *
 * A descriptor keeps the mount busy. So one is kept for later only while a program's descriptor
 * does that too, and is closed during that one's FLUSH. The file is reached through a program that
 * has it, or by its handle, and never by a lookup: that could wait for a directory's lock, whose
 * holder waits for the very request that is being served.
 *
 * Thread-safe. Opening needs another thread to be listening.
 */
#ifndef FS_FUSE_CHANNEL_OWN_H
#define FS_FUSE_CHANNEL_OWN_H

#include <pthread.h>
#include <stdint.h>
#include <sys/types.h>

#define OWN_KEPT_MAX 32

struct server;

struct own_files {
    _Atomic unsigned opening; /* threads that are opening one now */
    _Atomic uint64_t closes;  /* calls of own_close */
    _Atomic bool any;         /* one has ever been kept */
    _Atomic bool parting;     /* own_end_flushes has begun */
    _Atomic bool no_handles;  /* the daemon may not open files by handle */

    pthread_mutex_t lock; /* a leaf */
    size_t next;
    struct own_file {
        uint64_t ino;   /* 0 if the slot is free */
        int fd;         /* or -1 */
        pid_t searched; /* then, a thread whose process has no descriptor of the file */
    } kept[OWN_KEPT_MAX];
};

void own_init(struct own_files *own);
void own_destroy(struct own_files *own);

/*
 * Returns a read-only descriptor for the caller to close, or -1. `thread` is one that is blocked in
 * a request about the file, or 0.
 */
int own_open(struct server *server, uint64_t ino, pid_t thread);

/* `fd` is lent for the call, and is -1 if the file cannot be reached. */
typedef void own_visitor(struct server *server, uint64_t ino, int fd);

/*
 * Visits once each file of which the kernel's cache may hold stores. Unlike a call of own_open for
 * each, it goes through a program's descriptors only once. The caller holds no inode's lock.
 */
int own_visit_stored(struct server *server, own_visitor *visit);

/* Says that a program's descriptor of the file is being closed. */
void own_close(struct own_files *own, uint64_t ino);

/*
 * For a daemon that is stopping, and has saved everything: makes the kernel send no more FLUSH, or
 * a program's later close would fail as if something had been lost. The kernel stops for good once
 * one is answered with ENOSYS, so this closes a descriptor of `ino`.
 */
void own_end_flushes(struct server *server, uint64_t ino);

/* Whether an OPEN from this thread is one of these. */
bool own_is_opening(struct own_files *own, pid_t thread);

#endif
