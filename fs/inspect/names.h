/*
 * The paths of inodes, for a trace. A file does not know its directory, and the filesystem keeps no
 * record for the sake of tracing, so they are found by a search and then remembered, up to a bound.
 * Not thread-safe.
 */
#ifndef FS_INSPECT_NAMES_H
#define FS_INSPECT_NAMES_H

#include "fs/fs.h"

struct name;

/* Start with `struct names names = {.fs = fs, .top = directory};`. */
struct names {
    struct fs *fs;
    uint64_t top;
    struct name *table;
    uint64_t round;
    size_t missing;
};

/* A round is names_begin, names_want for each inode, names_search, and then names_get. */
void names_begin(struct names *names);
void names_want(struct names *names, uint64_t ino);
void names_search(struct names *names);

/* The last path known, valid until the next round; or NULL. */
const char *names_get(struct names *names, uint64_t ino);

void names_clear(struct names *names);

#endif
