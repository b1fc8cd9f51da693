/*
 * What the two ways of finding a diff's changes share.
 *
 * An entry that only one tree has is added or removed, unless its inode is in both. Then it is a
 * *move*, and at the end the moves of each inode are paired as renames. What is left over is a link
 * that came or went.
 */
#ifndef FS_SNAPSHOT_DIFF_STATE_H
#define FS_SNAPSHOT_DIFF_STATE_H

#include "fs/snapshot/diff.h"
#include "fs/snapshot/paths.h"

enum side {
    OLD,
    NEW,
    SIDES
};

struct move {
    uint64_t ino;
    struct site site;
    mode_t type;
    enum side side;
};

/* A modified inode whose name has to be searched for. */
struct stray {
    uint64_t ino;
    bool found;
};

/* Directories that stand for each other. Either may be 0. */
struct pair {
    uint64_t dirs[SIDES];
};

struct diff {
    struct paths trees[SIDES];
    diff_visitor *visit;
    void *context;
    ARRAY(struct move) moves;

    /* Within a line. */
    uint64_t judged; /* the last inode that was found to be modified, or not to be in both trees */
    ARRAY(struct stray) strays;
    size_t strays_left;

    /* Between lines. */
    ARRAY(struct pair) pairs; /* still to be walked */
    uint8_t *values;          /* JOURNAL_VALUE_MAX bytes for each side */
};

/* For a row that was named and is -ENOENT: a tip may have just lost it, but a snapshot is damaged.
 */
int diff_explain_missing(const struct diff *diff, enum side side, int rc);

/* Whether both trees have this very inode: two lines may give one number to different ones. */
int diff_load_both(const struct diff *diff, uint64_t ino, struct inode_row rows[SIDES],
                   bool *in_both);

bool diff_same_attributes(const struct inode_row *a, const struct inode_row *b);

/* Visits any change but a rename. */
int diff_report(struct diff *diff, enum diff_kind kind, mode_t type, struct site site);

/* Deals with an entry that only one tree has. `moved` says whether its inode is in both. */
int diff_note_entry(struct diff *diff, enum side side, uint64_t dir, const struct entry_row *entry,
                    bool moved);

int diff_report_moves(struct diff *diff);

/* diff_walk.c: finds the changes between two lines. */
int diff_walk(struct diff *diff);

#endif
