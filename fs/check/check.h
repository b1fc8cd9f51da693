/*
 * The checker: finds damage in a volume that is not mounted, and repairs it.
 *
 * Damage is no error: it is counted in the summary and told to the reporter. A negative errno means
 * that the check itself could not be done. Orphans are what a crash leaves, and are not damage.
 *
 * Nothing here is thread-safe, and nothing else may change the journal during a check.
 */
#ifndef FS_CHECK_CHECK_H
#define FS_CHECK_CHECK_H

#include "journal/journal.h"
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
    bool data;                /* also read every page, and verify its checksum */
    check_reporter *report;   /* or NULL */
    check_progress *progress; /* or NULL */
    void *context;

    const char *index_directory; /* as in struct journal_options */
};

struct check_summary {
    uint64_t found;     /* problems */
    uint64_t remaining; /* those still there afterwards: all of them, unless it repaired */
    uint64_t inodes;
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

#endif
