/*
 * Reading the archive back. Each frame names the one before it, with its checksum, so the anchor
 * vouches for them all. A *trail* is the frames that some edition needs. For one thread; the frames
 * must stay in the log meanwhile.
 */
#ifndef JOURNAL_ARCHIVE_TRAIL_H
#define JOURNAL_ARCHIVE_TRAIL_H

#include "journal/archive/ring.h"
#include "journal/index/tree.h"
#include "journal/log/walk.h"

struct step {
    struct link link;
    uint32_t bytes;
    bool goes_on; /* its keys are above those of the step before */
};

struct trail {
    struct walk walk;
    ARRAY(struct step) steps; /* oldest first */
    uint64_t bytes;           /* of them all */
    struct ring ring;         /* the segments that they lie in */
    bool broken;              /* some frame is damaged, and was passed over */
};

/* Destroy it whatever this returns. */
int trail_init(struct trail *trail, const struct device *device, const struct superblock *super);
void trail_destroy(struct trail *trail);

/*
 * Reads and checks the frames that hold the edition's rows. If one is damaged it gives -EBADMSG; or
 * with `salvage` it sets `broken`, and searches the log for those before.
 */
int trail_find(struct trail *trail, const struct edition *edition, bool salvage);

/*
 * Finds the changes that a tree with this head lacks, and the segments that are not in its note.
 * -ESTALE if the tree is not from the archive's recent past.
 */
int trail_find_news(struct trail *trail, const struct edition *edition,
                    const struct tree_head *head);

/* `done` counts up to the trail's `bytes`. Returns 0 to go on. */
typedef int trail_visitor(void *context, const struct journal_change *change, uint64_t done);

/*
 * Visits changes that, applied in that order, give the rows. They come in order of key, each key
 * once; or if that would take too much memory, in a few such passes.
 */
int trail_merge(struct trail *trail, trail_visitor *visit, void *context);

/* Reads a step's frame again. Its run is valid until the next call. */
int trail_read(struct trail *trail, const struct step *step, const uint8_t **run, size_t *length);

#endif
