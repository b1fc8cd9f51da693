/*
 * Making sure that every byte of a file can be overwritten, however full its host becomes.
 *
 * A copy of a file may lack that in three ways. It has holes. It shares blocks with the original,
 * which then lacks it too. Or its host puts each write in a new place, as btrfs does by default.
 */
#ifndef JOURNAL_DISK_ALLOCATION_H
#define JOURNAL_DISK_ALLOCATION_H

#include "util/error.h"

#include <stddef.h>
#include <stdint.h>

/* Fills the holes in a file's first `size` bytes, and lengthens it to that. All or nothing. */
int allocation_fill(int fd, uint64_t size);

struct secured_file {
    const char *path;
    const char *name; /* for messages, such as "the log" */
    uint64_t size;    /* how much of it counts; 0 for all. It is made at least so long. */
    bool replaced;    /* set if `path` is now a new file with the same bytes, even after an error */
};

#define SECURED_FILES_MAX 2

/*
 * Mends all three, durably, and changes no byte. It passes over what is missing or not a regular
 * file. Nothing may write the files meanwhile. If a host has too little room for all of its files
 * this gives -ENOSPC, and takes none.
 */
int allocation_secure(struct secured_file *files, size_t count, struct error *error);

#endif
