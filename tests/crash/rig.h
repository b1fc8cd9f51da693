/*
 * The power-cut simulator: a live volume whose I/O is recorded, and trials of what a
 * cut would leave.
 *
 * A trial builds one crash state in a second copy of the volume, recovers it, runs the checker, and
 * asks the test's verifier whether the contents are allowed. A state of format 2 is built once more
 * with an empty index, and must recover to the very same rows. Some trials cut the power again
 * during either recovery. The live volume goes on undisturbed.
 *
 * After each operation a test tells its verifier what the operation may have done, and calls
 * rig_explore. If the operation promised durability, it then tells the verifier so,
 * and calls rig_explore_now.
 *
 * A function that returns an int returns a negative errno, and says why in
 * `error`. Not thread-safe.
 */
#ifndef TESTS_CRASH_RIG_H
#define TESTS_CRASH_RIG_H

#include "fs/fs.h"
#include "tests/crash/recorder.h"

typedef int rig_verifier(void *context, struct fs *fs, struct error *error);

/* What the volume was doing when the power was cut. */
enum activity {
    IN_USE,
    IN_RECOVERY,
    IN_REBUILD, /* of the index */
    IN_UPGRADE,
    IN_SHRINK,
    IN_RENEWAL, /* of the archive */
    IN_SNAPSHOT,
    IN_DELETE, /* of a snapshot */
    IN_RECEIVE,
    IN_ROLLBACK,
    ACTIVITIES,
};

struct rig {
    /* The test may change these at any time. */
    struct fs_options options; /* of the next mount */
    rig_verifier *verify;
    rig_verifier *dismantle; /* or NULL: follows `verify`, where it is free to change the volume */
    void *context;
    uint64_t random;
    unsigned tries;       /* crash states for each moment, of which the repeats are left out */
    unsigned one_in;      /* tries only this share of the moments */
    unsigned fsck_one_in; /* the states that are checked in full before they are recovered, too */
    bool reads_first;     /* those states are mounted read-only too, with their index and without */
    bool settles; /* forgets the events that are durable, so a long workload's trials stay cheap */
    bool flushes_fail_silently; /* the log's flushes do nothing: every test must then fail */
    bool archive_damaged;       /* so a state may refuse to mount without its index */
    bool index_fails;           /* its I/O, so that it may be rebuilt at any time */
    enum activity activity;     /* of the live volume; some cut upgrades are run again */

    struct fs *fs;   /* the live volume, or NULL */
    uint64_t states; /* tried so far */
    uint64_t states_in[ACTIVITIES];
    uint64_t bare_states; /* those that were mounted without their index, too */
    struct error error;

    char directory[PATH_MAX / 2];
    struct disk live;
    struct disk base; /* what `live` held before the events of `trace` */
    struct disk trial;
    struct disk bare; /* the same, without the index */
    struct watch watch;
    struct trace trace;
    size_t explored; /* events of `trace` */
};

/* Formats a volume, in memory if the machine has /dev/shm. The cache is the smallest allowed. */
struct rig *rig_create(uint64_t size);
struct rig *rig_create_format(uint64_t size, unsigned format);
void rig_destroy(struct rig *rig);

void rig_print_counts(const struct rig *rig);

int rig_mount(struct rig *rig);
int rig_unmount(struct rig *rig);

/* Ends the live filesystem as SIGKILL would: what it wrote stays, and stays unflushed. */
void rig_kill(struct rig *rig);

/* Ends it, and leaves the live volume in a crash state. */
void rig_cut_power(struct rig *rig);

/* Returns to the newly formatted volume, unless the rig has settled or its power was cut. */
void rig_reset(struct rig *rig);

/* Tries no cut in what has happened so far. */
void rig_skip(struct rig *rig);

/* Tries cuts within each flush and synchronous write since the last call. */
int rig_explore(struct rig *rig);

/* Does that, and tries a cut after the last event too. */
int rig_explore_now(struct rig *rig);

/* Checks that the recording accounts for every byte of the live volume, which is not mounted. */
int rig_audit(struct rig *rig);

#endif
