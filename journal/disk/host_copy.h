/* Giving a file blocks of its own, on a host that can do so only for a new file. */
#ifndef JOURNAL_DISK_HOST_COPY_H
#define JOURNAL_DISK_HOST_COPY_H

#include <stdint.h>

/*
 * Puts a copy in the place of the file that `path` leads to and that `fd` has open. The copy has at
 * least `size` bytes, all allocated and kept in place, and the file's owner, mode and extended
 * attributes. A crash leaves the one or the other. Sets `replaced` once the name is the copy's.
 * -EOPNOTSUPP if the host would not keep the copy in place either.
 */
int host_copy_replace(const char *path, int fd, uint64_t size, bool *replaced);

#endif
