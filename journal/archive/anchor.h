/* Reading and writing the anchor, which is the checkpoint of format 2. Nothing here flushes. */
#ifndef JOURNAL_ARCHIVE_ANCHOR_H
#define JOURNAL_ARCHIVE_ANCHOR_H

#include "journal/disk/volume.h"
#include "journal/format/format_archive.h"

/* Reads the newest that is sound. -EBADMSG if none is. */
int anchor_read(const struct volume *volume, struct anchor *anchor);

/* Writes both copies. The anchor of the generation before must be durable. */
int anchor_write(const struct volume *volume, const struct anchor *anchor);

#endif
