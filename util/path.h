/* Questions about a path that need not exist. */
#ifndef UTIL_PATH_H
#define UTIL_PATH_H

#include <limits.h>

/* As realpath, but what cannot be followed is added as it is written. 0 or a negative errno. */
int path_resolve(const char *path, char result[PATH_MAX]);

/* It follows links. */
bool path_is_block_device(const char *path);

#endif
