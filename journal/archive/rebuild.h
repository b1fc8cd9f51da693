/* Filling a new tree from the archive, in bounded memory. For one thread. */
#ifndef JOURNAL_ARCHIVE_REBUILD_H
#define JOURNAL_ARCHIVE_REBUILD_H

#include "journal/archive/trail.h"

/* Set `tree`, and leave the rest zero. Clear `batch` when done. */
struct filling {
    struct index *tree; /* from tree_create */
    struct overlay batch;
};

int filling_add(struct filling *filling, const struct journal_change *change);

/* Stores what is left, and makes the tree durable and whole as that of the edition. */
int filling_finish(struct filling *filling, const struct trail *trail,
                   const struct edition *edition);

/* Does all of that with the trail's rows. `progress` is as in journal_options. */
int rebuild_tree(struct index *tree, struct trail *trail, const struct edition *edition,
                 void (*progress)(uint64_t done, uint64_t total));

/* tree_apply, with the ring for the head's note. */
int apply_edition(struct index *tree, const struct overlay *changes, const struct edition *edition,
                  uint64_t salt, const struct ring *ring);

#endif
