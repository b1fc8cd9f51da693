#include "fs/fuse/channel/namespace.h"

#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>

/* The kernel's first namespaces have fixed inode numbers. */
#define FIRST_PID_NAMESPACE 0xeffffffcU
#define FIRST_USER_NAMESPACE 0xeffffffdU

/* A kernel that was built without a kind of namespace has no entry for it. */
static bool is_first(const char *path, ino_t first)
{
    struct stat attr;

    return stat(path, &attr) == 0 ? attr.st_ino == first : stat("/proc/self/ns", &attr) == 0;
}

bool namespace_has_all_pids(void)
{
    return is_first("/proc/self/ns/pid", FIRST_PID_NAMESPACE);
}

bool namespace_has_all_users(void)
{
    return is_first("/proc/self/ns/user", FIRST_USER_NAMESPACE);
}

/* Each line is the first id inside, the first outside, and how many. */
bool namespace_has_user(uid_t user)
{
    FILE *map = fopen("/proc/self/uid_map", "re");
    bool found = false;
    char line[64];

    if (!map)
        return true;
    while (!found && fgets(line, sizeof(line), map)) {
        char *rest;
        unsigned long first = strtoul(line, &rest, 10);

        strtoul(rest, &rest, 10);
        found = user >= first && user - first < strtoul(rest, NULL, 10);
    }
    fclose(map);
    return found;
}
