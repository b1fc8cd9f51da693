/*
 * The operations that workloads are made of. Each is done to a filesystem and, apart from that, to
 * the model, in the three steps between which a rig explores.
 */
#ifndef TESTS_CRASH_OPERATION_H
#define TESTS_CRASH_OPERATION_H

#include "tests/crash/model.h"

enum operation_kind {
    OP_CREATE,
    OP_MKDIR,
    OP_LINK, /* from `other` */
    OP_REMOVE,
    OP_REMOVE_OPEN, /* unlinks a file, and keeps it open */
    OP_RENAME,      /* to `other` */
    OP_EXCHANGE,
    OP_TAG,
    OP_WRITE,
    OP_TRUNCATE, /* to `offset` */
    OP_PUNCH,
    OP_ZERO,
    OP_FALLOCATE,
    OP_CLONE, /* from `source` in `other` */
    OP_TOGGLE_COMPRESS,
    OP_TOGGLE_ATOMIC,
    OP_DISCARD,
    OP_CLOSE,
    OP_FSYNC,
    OP_SYNC_RANGE,
    OP_SYNC,
    OP_COMMIT, /* of the journal alone, as another file's fsync would */
    OP_CHECKPOINT,
    OP_CLEAN,
    OP_GROW,   /* to `offset` */
    OP_SHRINK, /* as far as it can */
    OP_BEGIN,  /* a transaction, which the next fsync, discard or close ends */

    /* In these, `slot` and `other` name snapshots. */
    OP_SNAPSHOT,
    OP_DELETE_SNAPSHOT,
    OP_SEND,         /* into the model */
    OP_SEND_CHANGES, /* since `other` */
    OP_RECEIVE,      /* what was last sent under that name */
    OP_RECEIVE_PART, /* all of it but the last `length` bytes, which must be refused */
    OPERATION_KINDS,
};

struct operation {
    enum operation_kind kind;
    unsigned slot;
    unsigned other;
    uint64_t offset;
    uint64_t length;
    uint64_t source;
    bool compressible; /* what a write writes */
};

enum operation_kind operation_pick(uint64_t *random, const unsigned weights[OPERATION_KINDS]);

const char *operation_name(const struct operation *operation);

/* Whether it makes sense in the model's present state. Only then may it be performed. */
bool operation_applies(const struct operation *operation, const struct model *model);

/* Whether ENOSPC is a fair answer on a full volume. */
bool operation_takes_space(const struct operation *operation, const struct model *model);

/* Whether it says, by succeeding, that something is durable. */
bool operation_is_sync(const struct operation *operation);

/*
 * Does it to the filesystem, allocating nothing that a fault can fail. Returns a negative errno, or
 * else the length of a write or a clone, or the inode that was made.
 */
int64_t operation_perform(const struct operation *operation, struct model *model, struct fs *fs);

/*
 * Tells the model what it did, given that result. A change of names that failed did nothing; any
 * other operation that failed, except for lack of space, may have done any part of its work.
 */
void operation_expect(const struct operation *operation, struct model *model, int64_t result);

/* Tells the model what a sync that succeeded has promised. */
void operation_acknowledge(const struct operation *operation, struct model *model);

#endif
