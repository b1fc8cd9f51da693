/*
 * A volume with one of everything, what it should hold, and the means to damage it and to judge
 * what a reader then gets. Any error in these fails the test.
 */
#ifndef TESTS_DAMAGE_SAMPLE_H
#define TESTS_DAMAGE_SAMPLE_H

#include "fs/check/check.h"
#include "fs/fs.h"
#include "tests/support/test.h"
#include "util/array.h"

#include <limits.h>

#define SAMPLE_XATTR "user.note"
#define SAMPLE_MANY 120 /* files in /many: enough for an index with branch pages */

struct sample_file {
    char path[32];
    uint64_t ino;
    mode_t type;    /* 0 once it is deleted */
    uint8_t *bytes; /* of a file, or a symlink's target */
    size_t size;
    struct sample_file *earlier; /* as it was before its last change, or NULL */
    size_t xattr_size;           /* of SAMPLE_XATTR, whose every byte is 'x'; 0 if it has none */
};

enum sample_flag {
    SAMPLE_CRASHED = 1 << 0, /* the last changes are in the log only */
    SAMPLE_WRAPPED = 1 << 1, /* the log has been reused, so it cannot stand in for the index */
    SAMPLE_FORMAT_1 = 1 << 2,
};

struct sample {
    char *master; /* the volume, which is never damaged */
    char *path;   /* the copy that sample_reset makes */
    uint64_t random;
    bool rolled_back; /* the user was told that commits are lost: an earlier version is right too */
    bool salvaged; /* or that format 2 lost rows: /filler, whose versions are not kept, may be back
                    */
    bool unscreened; /* read it as if the damage had come after the open */
    ARRAY(struct sample_file) files;
};

/*
 * Makes /dir/sub/deep, /small (with an xattr), /large (100 pages), /sparse, /held, /packed, /clone
 * of /large, /dir/link to /small, /symlink, /fifo, /empty, /vacant/ and /many/N, over several
 * checkpoints that also overwrite and delete.
 */
struct sample *sample_make(uint64_t seed, unsigned flags);
void sample_free(struct sample *sample);
void sample_reset(struct sample *sample);

const struct sample_file *sample_find(const struct sample *sample, const char *path);

/* Looks up a path from the root. */
int sample_lookup(struct fs *fs, const char *path, struct stat *attr);

/* How the sample's files fare. Wrong bytes, or a deleted file that is back, fail the test. */
struct verdict {
    unsigned refused; /* with an error other than ENOENT */
    unsigned absent;
    unsigned stripped; /* intact, but for their xattr */
};

/* Opens the copy, runs the cleaner if it may, and reads every file. Returns fs_open's error. */
int sample_read(const struct sample *sample, bool read_only, struct verdict *verdict);

/* Runs every view of pagerfs inspect on the copy, which may fail, but must end. */
void sample_inspect(const struct sample *sample);

/* The same as sample_read, for a tree that extract made. */
struct verdict sample_read_extracted(const struct sample *sample, const char *directory);

/* The findings of a check, one a line, as "PATH: OFFSET+LENGTH: TEXT" or "PATH: TEXT". */
struct transcript {
    char text[65536];
    size_t length;
    struct check_summary summary;
    struct error error;
};

check_reporter transcribe;
int sample_check(const struct sample *sample, enum check_mode mode, struct transcript *transcript);
void assert_told(const struct transcript *transcript, const char *text);

/* ---- The copy's files: "log" and "index" ---- */

int sample_open_file(const struct sample *sample, const char *name);
void sample_flip(const struct sample *sample, const char *name, uint64_t offset, unsigned bit);

/* The offset in the log of a page of a file. */
uint64_t sample_locate(const struct sample *sample, const char *path, uint64_t page);

/* The offset in the log of the frame that ends a commit: 1 for the last, 2 for the one before. */
uint64_t sample_locate_commit(const struct sample *sample, unsigned from_end);

/* Flushes do nothing in these tests, but a process that sets this to N is killed at its Nth. */
extern unsigned steps_to_live;

/* A hash of every byte of both files. */
uint64_t sample_fingerprint(const struct sample *sample);

#endif
