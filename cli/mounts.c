#include "cli/mounts.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>

/* The kernel writes a space, tab, newline or backslash as three octal digits. */
static void unescape(char to[PATH_MAX], const char *from)
{
    size_t used = 0;

    while (*from && used < PATH_MAX - 1) {
        if (from[0] == '\\' && strspn(from + 1, "01234567") >= 3) {
            to[used++] = (char)((from[1] - '0') << 6 | (from[2] - '0') << 3 | (from[3] - '0'));
            from += 4;
        } else {
            to[used++] = *from++;
        }
    }
    to[used] = '\0';
}

/* "ID PARENT MAJOR:MINOR ROOT POINT OPTIONS... - TYPE SOURCE OPTIONS". False if not pagerfs. */
static bool parse_line(char *line, unsigned long *id, struct mount_entry *entry)
{
    static const char type[] = " - fuse.pagerfs ";
    char *source = strstr(line, type);
    char *fields[5];
    char *minor;
    unsigned long major;

    if (!source)
        return false;
    source += strlen(type);
    for (size_t i = 0; i < 5; i++) {
        fields[i] = strsep(&line, " ");
        if (!fields[i])
            return false;
    }
    *id = strtoul(fields[0], NULL, 10);
    major = strtoul(fields[2], &minor, 10);
    entry->device = makedev(major, strtoul(minor + 1, NULL, 10));
    unescape(entry->point, fields[4]);
    unescape(entry->volume, strsep(&source, " "));
    return true;
}

/* A mount is wanted by the path of its volume, or else by a file that is on it. */
static int search(const char *volume, const struct statx *file, struct mount_entry *found)
{
    FILE *table = fopen("/proc/self/mountinfo", "re");
    struct mount_entry entry = {0};
    size_t capacity = 0;
    size_t matches = 0;
    char *line = NULL;
    unsigned long id;

    if (!table)
        return -errno;
    while (getline(&line, &capacity, table) > 0) {
        if (!parse_line(line, &id, &entry))
            continue;
        if (volume ? strcmp(entry.volume, volume) != 0
                   : entry.device != makedev(file->stx_dev_major, file->stx_dev_minor))
            continue;
        if (matches++ == 0 || (file && id == file->stx_mnt_id))
            *found = entry;
    }
    free(line);
    fclose(table);
    found->shared = matches > 1;
    return matches > 0 ? 0 : -ENODEV;
}

int mounts_find(const char *path, struct mount_entry *entry, struct error *error)
{
    struct statx file;
    int rc;

    /* Asking for no field sends no request, so a dead or stopped daemon does not matter. */
    if (statx(AT_FDCWD, path, AT_STATX_DONT_SYNC, 0, &file) != 0)
        return error_errno(error, -errno, "%s", path);
    rc = search(NULL, &file, entry);
    if (rc == -ENODEV)
        return error_set(error, rc, "%s is not on a pagerfs mount", path);
    if (rc)
        return error_errno(error, rc, "cannot read the mount table");
    entry->at_point = (file.stx_attributes & STATX_ATTR_MOUNT_ROOT) != 0;
    return 0;
}

int mounts_find_volume(const char *path, struct mount_entry *entry)
{
    char volume[PATH_MAX];

    return realpath(path, volume) ? search(volume, NULL, entry) : -errno;
}

int mounts_open_root(const char *path, struct error *error)
{
    struct mount_entry entry = {0};
    int rc = mounts_find(path, &entry, error);
    int fd;

    if (rc)
        return rc;
    fd = open(entry.point, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (fd < 0 && errno == ENOTCONN)
        return error_set(error, -ENOTCONN, "the daemon of %s has died; mount the volume again",
                         entry.point);
    return fd >= 0 ? fd : error_errno(error, -errno, "%s", entry.point);
}
