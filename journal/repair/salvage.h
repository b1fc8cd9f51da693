/*
 * Makes a new index from what can be read of a damaged one, and from the log. For one thread, which
 * holds the volume's lock.
 */
#ifndef JOURNAL_REPAIR_SALVAGE_H
#define JOURNAL_REPAIR_SALVAGE_H

#include "journal/disk/volume.h"
#include "journal/index/check_index.h"

struct diagnosis {
    const struct volume *volume;
    const struct journal_examiner *examiner;
    struct seal seal; /* zero if neither is sound */
    int fd;           /* of the index, or -1 */
    struct lmdb_reader reader;
    struct error fault; /* empty if the index is sound */
    struct survey best; /* the way to read it that finds the most */
    bool usable;        /* `best` is this log's, and the newest state that can be had */
};

/* Reads the volume's index. End the diagnosis whatever this returns. */
int diagnose_index(struct diagnosis *diagnosis, const struct volume *volume,
                   const struct journal_examiner *examiner);
void diagnosis_end(struct diagnosis *diagnosis);

struct rebuilt {
    bool lossless;
    bool stale;          /* see struct journal_view */
    struct index *index; /* the caller's, if it gave no path */
};

/*
 * Makes a durable index at `path`, in place of any file there, with no row that may be out of date.
 * If `path` is NULL, the index has no name, and is left open.
 * -EBADMSG if that would lose most of the rows: it would free what a salvage can still find.
 */
int rebuild_index(struct diagnosis *diagnosis, const char *path, struct rebuilt *rebuilt);

/*
 * The same, with every row and chunk that the log or the index has, however old. For reading only.
 */
int salvage_index(struct diagnosis *diagnosis, const char *path, struct rebuilt *rebuilt);

#endif
