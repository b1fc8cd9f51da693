/* What taking a snapshot and receiving one share. */
#ifndef FS_SNAPSHOT_CATALOGUE_H
#define FS_SNAPSHOT_CATALOGUE_H

#include "fs/snapshot/snapshot.h"

/* Checks that the volume can get a snapshot of that name, and marks it as having them. */
int catalogue_prepare(struct fs *fs, const char *name, struct error *error);

/* Gives a message for an error in adding one, and returns the error. */
int catalogue_explain(int rc, const char *name, struct error *error);

#endif
