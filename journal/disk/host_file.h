/* Allocating space on the host's filesystem, for the log and for the index. */
#ifndef JOURNAL_DISK_HOST_FILE_H
#define JOURNAL_DISK_HOST_FILE_H

#include <stdbool.h>
#include <stdint.h>

/* Gives a file its bytes from `from` to `size`; only the length, on a host with no fallocate. */
int file_allocate(int fd, uint64_t from, uint64_t size);

/* Whether it is a regular file with fewer blocks than its length needs. */
bool file_is_sparse(int fd);

/* Asks a copy-on-write host to overwrite an empty file in place, so that its allocation holds. */
void file_keep_in_place(int fd);

/* Makes durable the entry that names `path`, by a flush of its directory. */
int file_sync_name(const char *path);

#endif
