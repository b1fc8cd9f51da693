/* For a volume of format 2 whose index and archive are both damaged. It must be locked. */
#ifndef JOURNAL_REPAIR_SALVAGE_TREE_H
#define JOURNAL_REPAIR_SALVAGE_TREE_H

#include "journal/check.h"
#include "journal/disk/volume.h"

/*
 * Makes a tree, as tree_create would at `path`, of the index's sound nodes and,
 * for the keys of the others, of the archive's sound frames. Those rows may be old, or missing.
 * -EBADMSG if most rows are: a repair would then free what `extract` can still find.
 */
int salvage_tree(const struct volume *volume, const char *path,
                 const struct journal_examiner *examiner, struct index **result);

#endif
