#include "fs/fuse/channel/caller.h"

#include "fs/fuse/channel/namespace.h"
#include "fs/process/proc.h"
#include "util/log.h"
#include "util/macros.h"

#include <dirent.h>
#include <fcntl.h>
#include <limits.h>
#include <linux/capability.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#define INIT_ALLOW_IDMAP (UINT64_C(1) << 40) /* Linux 6.12 */
#define NO_ID UINT32_MAX
#define OVERFLOW_ID 65534

#ifndef SYS_listxattrat
#define SYS_listxattrat 465
#endif

#define STATUS_SIZE (16 * KIB + NGROUPS_MAX * sizeof("4294967295"))
#define FS_ID_COLUMN 3 /* after the real, the effective and the saved id */

#define ID_MAP_SIZE (16 * KIB) /* 340 lines at most */

#define SLEEP_TRIES 1000
#define SLEEP_POLL_MICROSECONDS 100

/* What is asked of an inode's owner and group, as some mount shows them. */
typedef bool id_test(fuse_req_t req, uid_t owner, gid_t group);

void caller_negotiate(struct server *server)
{
    enum mount_idmap choice = server->options.idmap;
    bool sees_everyone = geteuid() == 0 && namespace_has_all_pids();

    if (choice == MOUNT_IDMAP_ON && !(server->offered & INIT_ALLOW_IDMAP))
        log_line(LOG_WARNING, "idmap is off: it needs Linux 6.12");
    if (choice == MOUNT_IDMAP_ON || (choice == MOUNT_IDMAP_AUTO && sees_everyone))
        server->wanted |= INIT_ALLOW_IDMAP;
}

/* ---- The caller's own ids ---- */

/* To be freed; or NULL. A kernel thread, such as the NFS server's, acts for someone else. */
static char *read_status(fuse_req_t req)
{
    char *status = malloc(STATUS_SIZE);

    if (status && proc_read(fuse_req_ctx(req)->pid, "status", status, STATUS_SIZE) &&
        !strstr(status, "\nKthread:\t1"))
        return status;
    free(status);
    return NULL;
}

/* Takes the next number from a line. NO_ID at its end. */
static uint32_t next_id(char **line)
{
    *line += strspn(*line, " \t");
    return **line >= '0' && **line <= '9' ? (uint32_t)strtoul(*line, line, 10) : NO_ID;
}

static char *find_line(char *status, const char *label)
{
    char *line = status ? strstr(status, label) : NULL;

    return line ? line + strlen(label) : NULL;
}

static uint32_t filesystem_id(fuse_req_t req, uint32_t in_request, const char *label)
{
    if (in_request != NO_ID)
        return in_request;

    char *status = read_status(req);
    char *line = find_line(status, label);
    uint32_t id = NO_ID;

    for (int column = 0; line && column <= FS_ID_COLUMN; column++)
        id = next_id(&line);
    free(status);
    return id;
}

static uid_t caller_uid(fuse_req_t req)
{
    return filesystem_id(req, fuse_req_ctx(req)->uid, "\nUid:");
}

static bool in_other_groups(fuse_req_t req, gid_t group)
{
    char *status = read_status(req);
    char *line = find_line(status, "\nGroups:");
    gid_t member = NO_ID;

    while (line && (member = next_id(&line)) != NO_ID && member != group)
        continue;
    free(status);
    return member != NO_ID;
}

bool caller_is_root(fuse_req_t req)
{
    return caller_uid(req) == 0;
}

bool caller_may_administer(fuse_req_t req)
{
    uid_t caller = caller_uid(req);

    return caller == 0 || caller == getuid();
}

/* It counts only for inodes whose ids the caller's user namespace maps. */
static bool has_capability(fuse_req_t req, unsigned capability)
{
    char *status = read_status(req);
    const char *line = find_line(status, "\nCapEff:");
    bool has = line && (strtoull(line, NULL, 16) >> capability & 1);

    free(status);
    return has;
}

/* A line of a map has the first id inside, the first as the reader knows it, and a count. */
static bool namespace_maps(fuse_req_t req, const char *map, uint32_t id)
{
    char text[ID_MAP_SIZE];

    if (id == NO_ID || !proc_read(fuse_req_ctx(req)->pid, map, text, sizeof(text)))
        return false;
    for (char *line = text; next_id(&line) != NO_ID; line += strspn(line, "\n")) {
        uint32_t first = next_id(&line);
        uint32_t count = next_id(&line);

        if (id >= first && id - first < count)
            return true;
    }
    return false;
}

/* ---- The caller and an inode ---- */

static bool is_owner(fuse_req_t req, uid_t owner, gid_t group)
{
    (void)group;
    if (owner != NO_ID && caller_uid(req) == owner)
        return true;
    return has_capability(req, CAP_FOWNER) && namespace_maps(req, "uid_map", owner);
}

static bool is_member(fuse_req_t req, uid_t owner, gid_t group)
{
    if (group == NO_ID)
        return false;
    if (filesystem_id(req, fuse_req_ctx(req)->gid, "\nGid:") == group ||
        in_other_groups(req, group))
        return true;
    return has_capability(req, CAP_FSETID) && namespace_maps(req, "uid_map", owner) &&
           namespace_maps(req, "gid_map", group);
}

static DIR *open_descriptors(pid_t thread)
{
    char path[PROC_PATH_SIZE];

    snprintf(path, sizeof(path), "/proc/%d/task/%d/fd", thread, thread);
    return opendir(path);
}

/* It takes what the kernel has cached, so no filesystem is asked, this one included. */
static bool leads_to_inode(fuse_req_t req, DIR *descriptors, const char *name, uint64_t ino,
                           struct statx *shown)
{
    return statx(dirfd(descriptors), name, AT_STATX_DONT_SYNC, STATX_UID | STATX_GID | STATX_INO,
                 shown) == 0 &&
           makedev(shown->stx_dev_major, shown->stx_dev_minor) == server_of(req)->mounted_as &&
           shown->stx_ino == ino;
}

/* This is how a mount shows an id that it does not map, which must not fall to the user nobody. */
static uint32_t mapped_id(uint32_t shown, uint32_t stored)
{
    return shown == OVERFLOW_ID && stored != OVERFLOW_ID ? NO_ID : shown;
}

/* A request does not say which mount it came through, but a descriptor shows that mount's ids. */
static bool passes(fuse_req_t req, const struct stat *attr, id_test *test, bool must_be_open)
{
    const struct fuse_ctx *caller = fuse_req_ctx(req);
    DIR *descriptors = caller->uid == NO_ID ? open_descriptors(caller->pid) : NULL;
    bool is_open = false;
    bool passed = false;

    if (!descriptors)
        return test(req, attr->st_uid, attr->st_gid);
    for (const struct dirent *entry; !passed && (entry = readdir(descriptors));) {
        struct statx shown;

        if (leads_to_inode(req, descriptors, entry->d_name, attr->st_ino, &shown)) {
            is_open = true;
            passed = test(req, mapped_id(shown.stx_uid, attr->st_uid),
                          mapped_id(shown.stx_gid, attr->st_gid));
        }
    }
    closedir(descriptors);
    return is_open || must_be_open ? passed : test(req, attr->st_uid, attr->st_gid);
}

bool caller_owns(fuse_req_t req, const struct stat *attr)
{
    return caller_is_root(req) || passes(req, attr, is_owner, false);
}

bool caller_owns_open(fuse_req_t req, const struct stat *attr)
{
    return caller_is_root(req) || passes(req, attr, is_owner, true);
}

bool caller_in_group(fuse_req_t req, const struct stat *attr)
{
    return caller_is_root(req) || passes(req, attr, is_member, false);
}

/* ---- Trusted attributes ---- */

/* The system call in which the caller waits for our answer, or -1. It may not be asleep yet. */
static long system_call_of(fuse_req_t req)
{
    char text[32];

    for (int i = 0; i < SLEEP_TRIES; i++) {
        if (!proc_read(fuse_req_ctx(req)->pid, "syscall", text, sizeof(text)))
            break;
        if (strncmp(text, "running", strlen("running")) != 0)
            return strtol(text, NULL, 10);
        usleep(SLEEP_POLL_MICROSECONDS);
    }
    return -1;
}

/*
 * overlayfs copies a file up with its mounter's rights, which /proc does not show, and would lose
 * what it was not shown. A list that the program did not ask for stays in the kernel.
 */
bool caller_may_list_trusted(fuse_req_t req)
{
    if (caller_is_root(req))
        return true;
    if (fuse_req_ctx(req)->uid != NO_ID)
        return false;

    long call = system_call_of(req);

    return call >= 0 && call != SYS_listxattr && call != SYS_llistxattr && call != SYS_flistxattr &&
           call != SYS_listxattrat;
}
