/* The operations on snapshots. Each function is its namesake in operation.h, for those kinds. */
#ifndef TESTS_CRASH_SNAPSHOTS_H
#define TESTS_CRASH_SNAPSHOTS_H

#include "tests/crash/operation.h"

bool snapshots_apply(const struct operation *operation, const struct model *model);
int snapshots_perform(const struct operation *operation, struct model *model, struct fs *fs);
void snapshots_expect(const struct operation *operation, struct model *model, int64_t result);
void snapshots_acknowledge(const struct operation *operation, struct model *model);

/* Rolls back a volume that is not mounted, and tells the model that it may have. */
int snapshots_roll_back(struct model *model, unsigned slot, const char *path,
                        const struct fs_options *options, struct error *error);

#endif
