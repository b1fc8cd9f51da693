#include "journal/archive/rebuild.h"

#include <errno.h>

#define BATCH_MEMORY (2 * MIB)

static int store_batch(struct filling *filling)
{
    int rc = filling->batch.bytes ? tree_add(filling->tree, &filling->batch) : 0;

    overlay_clear(&filling->batch);
    return rc == -EBADMSG ? -EIO : rc; /* the file is new, so it is the host that is at fault */
}

int filling_add(struct filling *filling, const struct journal_change *change)
{
    struct entry *entry = entry_new(change);

    if (!entry)
        return -ENOMEM;
    overlay_replace(&filling->batch, entry);
    return filling->batch.bytes >= BATCH_MEMORY ? store_batch(filling) : 0;
}

int apply_edition(struct index *tree, const struct overlay *changes, const struct edition *edition,
                  uint64_t salt, const struct ring *ring)
{
    struct tree_head head = {.salt = salt};
    int rc = ring_encode(ring, &head.note, &head.note_length);

    if (rc == 0)
        rc = tree_apply(tree, changes, edition, &head);
    free(head.note);
    return rc;
}

int filling_finish(struct filling *filling, const struct trail *trail,
                   const struct edition *edition)
{
    int rc = store_batch(filling);

    if (rc)
        return rc;
    return apply_edition(filling->tree, &filling->batch, edition, trail->walk.super.salt,
                         &trail->ring);
}

struct rebuilding {
    struct filling filling;
    void (*progress)(uint64_t done, uint64_t total);
    uint64_t shown;
    uint64_t total;
};

static int add_change(void *context, const struct journal_change *change, uint64_t done)
{
    struct rebuilding *rebuilding = context;

    if (rebuilding->progress && done != rebuilding->shown)
        rebuilding->progress(done, rebuilding->total);
    rebuilding->shown = done;
    return filling_add(&rebuilding->filling, change);
}

int rebuild_tree(struct index *tree, struct trail *trail, const struct edition *edition,
                 void (*progress)(uint64_t done, uint64_t total))
{
    struct rebuilding rebuilding = {{.tree = tree}, progress, 0, trail->bytes + 1};
    int rc = trail_merge(trail, add_change, &rebuilding);

    if (rc == 0)
        rc = filling_finish(&rebuilding.filling, trail, edition);
    overlay_clear(&rebuilding.filling.batch);
    if (progress)
        progress(rebuilding.total, rebuilding.total);
    return rc;
}
