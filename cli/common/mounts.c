#include "cli/common/mounts.h"

#include <errno.h>
#include <fcntl.h>
#include <sched.h>
#include <spawn.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mount.h>
#include <sys/stat.h>
#include <sys/statfs.h>
#include <sys/sysmacros.h>
#include <sys/wait.h>
#include <unistd.h>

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
    char *source = strstr(line, " - ");
    char *fields[5];
    char *type, *minor, *owner;
    unsigned long major;

    if (!source)
        return false;
    source += strlen(" - ");
    type = strsep(&source, " ");
    entry->blkdev = strcmp(type, "fuseblk.pagerfs") == 0;
    if (!source || (!entry->blkdev && strcmp(type, "fuse.pagerfs") != 0))
        return false;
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
    owner = source ? strstr(source, "user_id=") : NULL;
    entry->owner = owner ? (uid_t)strtoul(owner + strlen("user_id="), NULL, 10) : 0;
    entry->read_only = source && strncmp(source, "ro,", 3) == 0;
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
        if (volume ? strcmp(entry.volume, volume) != 0 || mounts_stale(&entry)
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

static int find_device(dev_t device, struct mount_entry *entry)
{
    struct statx file = {.stx_dev_major = major(device), .stx_dev_minor = minor(device)};

    return search(NULL, &file, entry);
}

int mounts_find_volume(const char *path, struct mount_entry *entry)
{
    char volume[PATH_MAX];
    struct stat node;

    /* A mount holds its device under any name, and even after its daemon has died. */
    if (stat(path, &node) == 0 && S_ISBLK(node.st_mode) && find_device(node.st_rdev, entry) == 0)
        return 0;
    return realpath(path, volume) ? search(volume, NULL, entry) : -errno;
}

bool mounts_has_another(const struct mount_entry *entry)
{
    struct mount_entry other;

    return find_device(entry->device, &other) == 0 && strcmp(other.volume, entry->volume) == 0;
}

int mounts_open_root(const char *path, struct error *error)
{
    struct mount_entry entry = {0};
    int rc = mounts_find(path, &entry, error);
    int fd;

    if (rc)
        return rc;
    if (mounts_stale(&entry))
        return error_set(error, -ENOTCONN, "the daemon of %s has died; mount the volume again",
                         entry.point);
    fd = open(entry.point, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    return fd >= 0 ? fd : error_errno(error, -errno, "%s", entry.point);
}

bool mounts_stale(const struct mount_entry *entry)
{
    struct statfs space;

    return statfs(entry->point, &space) != 0 && (errno == ENOTCONN || errno == ECONNABORTED);
}

/* Runs fusermount3 with its messages going to `output`, which it closes. Returns its process id. */
static pid_t spawn_fusermount(const char *point, bool lazy, int output)
{
    const char *words[] = {"fusermount3", lazy ? "-uz" : "-u", "--", point, NULL};
    posix_spawn_file_actions_t actions;
    pid_t child = 0;
    int rc = posix_spawn_file_actions_init(&actions);

    if (rc == 0) {
        rc = posix_spawn_file_actions_adddup2(&actions, output, STDERR_FILENO);
        if (rc == 0)
            rc = posix_spawnp(&child, words[0], &actions, NULL, (char **)words, environ);
        posix_spawn_file_actions_destroy(&actions);
    }
    close(output);
    return rc ? -rc : child;
}

static int run_fusermount(const char *point, bool lazy, struct error *error)
{
    char said[PATH_MAX] = "";
    int status = 1;
    int ends[2];
    pid_t child;

    if (pipe2(ends, O_CLOEXEC) != 0)
        return error_errno(error, -errno, "cannot run fusermount3");
    child = spawn_fusermount(point, lazy, ends[1]);
    if (child > 0 && TEMP_FAILURE_RETRY(waitpid(child, &status, 0)) == child && status != 0 &&
        read(ends[0], said, sizeof(said) - 1) > 0)
        said[strcspn(said, "\n")] = '\0';
    close(ends[0]);
    if (child < 0)
        return error_errno(error, child, "cannot run fusermount3");
    if (status == 0)
        return 0;
    return error_set(error, strstr(said, strerror(EBUSY)) ? -EBUSY : -EPERM,
                     "cannot unmount %s: %s", point, said);
}

int mounts_unmount(const struct mount_entry *entry, bool lazy, struct error *error)
{
    int rc = umount2(entry->point, UMOUNT_NOFOLLOW | (lazy ? MNT_DETACH : 0)) == 0 ? 0 : -errno;

    if (rc == -EPERM)
        rc = run_fusermount(entry->point, lazy, error);
    else if (rc)
        error_errno(error, rc, "cannot unmount %s", entry->point);
    if (rc == -EBUSY)
        error_set(error, rc, "%s is busy: a program has a file or a directory open there",
                  entry->point);
    return rc;
}

int mounts_enter_namespace(const char *name, struct error *error)
{
    bool is_process = name[strspn(name, "0123456789")] == '\0';
    char of_process[64];
    int fd, rc;

    snprintf(of_process, sizeof(of_process), "/proc/%.20s/ns/mnt", name);
    fd = open(is_process ? of_process : name, O_RDONLY | O_CLOEXEC);
    rc = fd >= 0 && setns(fd, CLONE_NEWNS) == 0 ? 0 : -errno;
    if (fd >= 0)
        close(fd);
    return rc ? error_errno(error, rc, "mount namespace %s", name) : 0;
}

const char *path_below(const char *directory, const char *path)
{
    size_t length = strcmp(directory, "/") == 0 ? 0 : strlen(directory);

    if (strncmp(directory, path, length) != 0 || (path[length] && path[length] != '/'))
        return NULL;
    return path + length + strspn(path + length, "/");
}
