/*
 * The checker: finds damage in a volume that is not mounted, and repairs it.
 *
 * Damage is no error: it is counted in the summary and told to the reporter. A negative errno means
 * that the check itself could not be done. What a crash leaves is not damage: orphans, and a
 * delete, a receive or a rollback that is half done.
 *
 * Nothing here is thread-safe, and nothing else may change the journal during a check.
 */
#ifndef FS_CHECK_CHECK_H
#define FS_CHECK_CHECK_H

#include "fs/history/scene.h"
#include "util/error.h"

#include <stdint.h>

enum check_mode {
    CHECK_ONLY,  /* changes no byte */
    CHECK_PREEN, /* repairs if all that is wrong can be recomputed, and otherwise changes nothing */
    CHECK_REPAIR, /* repairs all; what lost its name or some of its bytes goes to lost+found */
};

enum check_level {
    CHECK_NOTE,   /* what a repair did */
    CHECK_SAFE,   /* damage whose repair loses nothing and moves nothing */
    CHECK_UNSAFE, /* other damage */
};

/* The strings are raw bytes, valid during the call. */
struct check_finding {
    enum check_level level;
    const char *phase;
    const char *path; /* from the root, or from "<inode N>" if cut off; NULL if it is no file's */
    uint64_t offset;  /* the bytes of the file that are lost, if `length` is not 0 */
    uint64_t length;
    const char *text;
};

typedef void check_reporter(void *context, const struct check_finding *finding);

/* `total` is an estimate, or 0. Returns false to stop the check with -ECANCELED. */
typedef bool check_progress(void *context, const char *phase, uint64_t done, uint64_t total);

struct check_options {
    enum check_mode mode;
    bool data;                /* also verify every page, and check each snapshot as a tree */
    check_reporter *report;   /* or NULL */
    check_progress *progress; /* or NULL */
    void *context;

    const char *index_directory; /* as in struct journal_options */
};

struct check_summary {
    uint64_t found;     /* problems */
    uint64_t remaining; /* those still there afterwards: all of them, unless it repaired */
    uint64_t lasting; /* those of them that are bytes a snapshot has lost, which no repair mends */
    uint64_t snapshots;
    uint64_t inodes; /* of the live tree */
    uint64_t orphans;
    uint64_t pages;     /* of data, each counted once however many files share it */
    struct error first; /* the first problem, in a line; empty if there is none */
};

/* Checks an open journal, which may be read-only. It never repairs, whatever the mode. */
int check_journal(struct journal *journal, const struct check_options *options,
                  struct check_summary *summary, struct error *error);

/*
 * Checks the volume at `path`, with what check_journal must take on trust: the superblocks, the
 * log's tail, and LMDB's pages. A repair is durable on return, and may be killed and run again.
 * -EBUSY if the volume is in use; -EBADMSG if it is past repair.
 */
int check_volume(const char *path, const struct check_options *options,
                 struct check_summary *summary, struct error *error);

/*
 * Checks one tree that is not changing, while the rest of the volume may be in use. Returns 0 if it
 * would be clean as the live tree, with no inode from `next_ino` on, and otherwise -EBADMSG with
 * the first problem. An inode with no links counts as an orphan. It reads no data and counts no
 * references. Time is linear in the scene's rows, and memory is 48 bytes for each of its inodes.
 */
int check_scene(const struct scene *scene, uint64_t next_ino, struct error *error);

#endif
