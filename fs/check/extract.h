/*
 * Copies all that is readable out of a volume that is not mounted, and changes no byte of it.
 *
 * A file that has lost bytes is copied as NAME.damaged, with holes in their place. What has no name
 * goes to a directory lost+found. Nothing is overwritten, and no symbolic link is followed.
 */
#ifndef FS_CHECK_EXTRACT_H
#define FS_CHECK_EXTRACT_H

#include "fs/check/check.h"

struct extract_summary {
    uint64_t inodes; /* copied, in whole or in part */
    uint64_t bytes;
    uint64_t problems; /* what could not be read, or could not be made */
};

/*
 * Copies the snapshot of that name or, for NULL, the live tree. `destination` must be empty or
 * missing. `options` gives the reporter and the progress; its mode and `data` are not used. An
 * error means that the copy stopped short.
 */
int extract_volume(const char *path, const char *snapshot, const char *destination,
                   const struct check_options *options, struct extract_summary *summary,
                   struct error *error);

#endif
