/* Paths, for a filesystem that knows inodes by number. Nothing here moves an access time. */
#ifndef FS_INSPECT_WALK_H
#define FS_INSPECT_WALK_H

#include "fs/fs.h"

/* Follows `path` from the directory `top`. Symbolic links are not followed. */
int walk_resolve(struct fs *fs, uint64_t top, const char *path, uint64_t *ino);

struct walk_entry {
    uint64_t ino;
    const char *path; /* from the top, with no leading slash */
    const char *name;
    size_t depth; /* 0 for an entry of the top */
    int error;    /* if not 0, this is a directory whose other entries could not be read */
};

/* Returns 0 to go on; anything else ends the walk and is its result. No lock is held. */
typedef int walk_visitor(void *context, const struct walk_entry *entry);

/* Visits all that is below the directory `top`, depth first, however deep it is. As in a
 * listing, the root has no `.pagerfs`. */
int walk_tree(struct fs *fs, uint64_t top, walk_visitor *visit, void *context);

#endif
