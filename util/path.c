#include "util/path.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

int path_resolve(const char *path, char result[PATH_MAX])
{
    char known[PATH_MAX];
    size_t length = strlen(path);
    const char *rest;
    size_t used;

    if (length == 0 || length >= sizeof(known))
        return length ? -ENAMETOOLONG : -ENOENT;
    memcpy(known, path, length + 1);
    while (!realpath(length ? known : ".", result)) {
        if (length == 0)
            return -errno;
        for (length--; length && known[length - 1] != '/';)
            length--;
        known[length] = '\0';
    }
    rest = path + length;
    if (!*rest)
        return 0;
    used = strcmp(result, "/") == 0 ? 0 : strlen(result);
    if ((size_t)snprintf(result + used, PATH_MAX - used, "/%s", rest) >= PATH_MAX - used)
        return -ENAMETOOLONG;
    return 0;
}

bool path_is_block_device(const char *path)
{
    struct stat status;

    return stat(path, &status) == 0 && S_ISBLK(status.st_mode);
}
