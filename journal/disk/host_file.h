/* What the log and the index ask of the host's filesystem: space, locks and durable names. */
#ifndef JOURNAL_DISK_HOST_FILE_H
#define JOURNAL_DISK_HOST_FILE_H

#include <stdint.h>

/* Ends the name of a file that is about to replace another. No user would choose it. */
#define PASSING_SUFFIX ".pagerfs-unfinished"

/*
 * Gives a file its bytes from `from` to `size`; only the length, on a host with no fallocate. After
 * a failure it has its old length again.
 */
int file_allocate(int fd, uint64_t from, uint64_t size);

/* The bytes that the file's host has free; very many if it does not say. */
uint64_t file_host_room(int fd);

/* Asks a copy-on-write host to overwrite an empty file in place, so that its allocation holds. */
void file_keep_in_place(int fd);

/* Whether the host is known to put each overwrite of this file in a new place. */
bool file_moves(int fd);

/*
 * Locks the file itself, under whatever name, until this open of it ends. -EAGAIN if another open
 * is in the way. On a host that has no locks it does nothing.
 */
int file_lock(int fd, bool shared);

/* Whether another open of the file holds such a lock. */
bool file_locked_by_another(int fd);

/* Makes durable the entry that names `path`, by a flush of its directory. */
int file_sync_name(const char *path);

#endif
