/*
 * The paths that differ between two trees.
 *
 * Within a line it costs what changed. Between lines it walks both trees, matches inodes that have
 * a common origin and otherwise paths, and judges data by its size and mtime. Changes stream out in
 * no useful order. Only entries that moved, or whose inodes have no good hint, are kept in memory.
 *
 * Thread-safe, and the caller holds no lock. Nor is one held during a visit. What changes in a tip
 * meanwhile may be reported or not.
 */
#ifndef FS_SNAPSHOT_DIFF_H
#define FS_SNAPSHOT_DIFF_H

#include "fs/history/scene.h"

enum diff_kind {
    DIFF_ADDED,
    DIFF_REMOVED,
    DIFF_MODIFIED, /* in more than its atime, ctime and number of links */
    DIFF_RENAMED,
};

/* Paths begin with a slash, and last for the visit. */
struct diff_change {
    enum diff_kind kind;
    mode_t type;
    const char *path;     /* in the old tree if it was removed or renamed; else in the new */
    const char *new_path; /* if it was renamed; else NULL */
};

/* Returns 0 to go on; anything else is the result. */
typedef int diff_visitor(void *context, const struct diff_change *change);

/* -ESTALE if either snapshot is deleted meanwhile. */
int snapshot_diff(const struct scene *old, const struct scene *new, diff_visitor *visit,
                  void *context);

#endif
