/*
 * Reports on an open filesystem, as text or JSON. The same code serves a volume that is mounted and
 * one that is not.
 *
 * A report changes nothing, and holds no lock while it writes, so a slow reader delays nobody else.
 * On a busy filesystem it is therefore not a snapshot. Its memory does not grow with the volume.
 */
#ifndef FS_INSPECT_INSPECT_H
#define FS_INSPECT_INSPECT_H

#include "fs/fs.h"
#include "fs/inspect/style.h"

#include <stdio.h>

/* The numbers are those of client/protocol.h. */
enum inspect_topic {
    INSPECT_SUPER,
    INSPECT_SEGMENTS,
    INSPECT_JOURNAL,
    INSPECT_TREE,
    INSPECT_FILE,
    INSPECT_TRACE, /* runs until it is stopped; only one may run at a time */
    INSPECT_SNAPSHOT_LIST,
    INSPECT_SNAPSHOT_DIFF, /* its path is "OLD/NEW", or "OLD/" for the live tree */
    INSPECT_TOPICS,
};

/* How programs reach a file's pages now, and why. The strings are static. */
struct inspect_mapping {
    const char *way;
    const char *why;
};

struct inspect_request {
    enum inspect_topic topic;
    struct style style;
    bool json;
    uint64_t top;     /* the directory that paths start from */
    const char *path; /* the file, the subtree, or the only file to trace; "" for the top */
    uint64_t limit;   /* the newest commits to show, or 0 for all */

    /* Each may be NULL, but a trace needs `stopped`. */
    void *context;
    bool (*stopped)(void *context);
    void (*describe_mapping)(void *context, uint64_t ino, struct inspect_mapping *mapping);
};

/* After an error what was written is incomplete, but it is still whole JSON or nothing. */
int inspect_report(struct fs *fs, const struct inspect_request *request, FILE *out,
                   struct error *error);

#endif
