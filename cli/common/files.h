/* What the verbs that act on files share. Each prints its own message when it fails. */
#ifndef CLI_COMMON_FILES_H
#define CLI_COMMON_FILES_H

#include "cli/common/verb.h"
#include "client/pagerfs.h"

#define OFFSET_OPTION {"offset", 0, "SIZE", "start here, not at the beginning"}
#define LENGTH_OPTION {"length", 0, "SIZE", "cover this many bytes, not all the rest"}

/* Leaves `size` as it is if the option was not given. Returns 0 or the exit status. */
int size_option(const struct arguments *arguments, const char *name, uint64_t *size);

/* Reads --offset and --length; with neither, the range is the whole file. Returns the same. */
int range_options(const struct arguments *arguments, struct pagerfs_range *range);

/* Opens a regular file on pagerfs, with an O_ACCMODE. Returns the descriptor, or -1. */
int open_regular_file(const char *path, int access);

/* The same for reading, and it may be a directory. */
int open_file_or_directory(const char *path);

/* Says "cannot ACTION PATH" and why, for an error of libpagerfs. Returns EXIT_FAILURE. */
int fail_on_file(int code, const char *action, const char *path);

#endif
