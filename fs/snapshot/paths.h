/*
 * The paths of a scene's entries, found from the bottom up. Not thread-safe. In a tip that is
 * changing, any call may give -ENOENT for what has just gone.
 */
#ifndef FS_SNAPSHOT_PATHS_H
#define FS_SNAPSHOT_PATHS_H

#include "fs/history/scene.h"

/* Where an entry is. */
struct site {
    uint64_t dir;
    uint64_t cookie;
};

struct subdirectory;

/* Start with `struct paths paths = {.scene = scene};`. */
struct paths {
    const struct scene *scene;
    ARRAY(char) text;
    uint64_t dir; /* whose path is the first `dir_length` bytes of the text; or 0 */
    size_t dir_length;
    struct subdirectory *found; /* by reading their parents, for want of a hint */
};

void paths_destroy(struct paths *paths);

/* -ENOENT if the scene lacks the inode, or it has no links. */
int paths_load_inode(const struct paths *paths, uint64_t ino, struct inode_row *row);

/* Where an inode's hint says that it has an entry. -ENOENT unless that is true. */
int paths_follow_hint(const struct paths *paths, uint64_t ino, const struct inode_row *row,
                      struct site *site);

/* The same for a directory other than the root, whatever its hint is worth. */
int paths_find_directory(struct paths *paths, uint64_t ino, const struct inode_row *row,
                         struct site *site);

/* The path lasts until the next call. A site of zeros is the root's. */
int paths_get(struct paths *paths, struct site site, const char **path);

#endif
