/* Checks scene_compare: against a scan of both scenes, and against the models of their trees. */
#ifndef TESTS_SNAPSHOTS_MODEL_DIFFERENCES_H
#define TESTS_SNAPSHOTS_MODEL_DIFFERENCES_H

#include "fs/history/scene.h"
#include "tests/snapshots/model/tree.h"

struct modelled_scene {
    struct scene scene;
    const struct tree *tree; /* NULL for an empty one, which only `old` may be */
};

/* Returns the number of rows that differ. */
uint64_t differences_check(const struct modelled_scene *old, const struct modelled_scene *new);

#endif
