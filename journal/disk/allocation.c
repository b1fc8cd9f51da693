#include "journal/disk/allocation.h"

#include "journal/disk/host_copy.h"
#include "journal/disk/host_file.h"
#include "journal/disk/host_map.h"
#include "util/invariant.h"
#include "util/log.h"
#include "util/size.h"

#include <errno.h>
#include <fcntl.h>
#include <unistd.h>

/* XFS wants free space for all that one call names, even for what the file has already. */
#define UNSHARE_STEP (4 * MIB)

/* A failed fallocate keeps what it got, which may be all that the host had. */
static void reopen_holes(int fd, const struct host_map *map)
{
    struct stat now;

    if (fstat(fd, &now) == 0 && now.st_size > map->status.st_size &&
        ftruncate(fd, map->status.st_size) != 0)
        return;
    for (size_t i = 0; i < map->holes.list.count; i++) {
        const struct host_span *hole = &map->holes.list.items[i];
        off_t data = lseek(fd, (off_t)hole->start, SEEK_DATA);

        /* The map alone is not trusted with what could destroy data. */
        if (data < 0 ? errno == ENXIO : (uint64_t)data >= hole->end)
            fallocate(fd, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, (off_t)hole->start,
                      (off_t)(hole->end - hole->start));
    }
}

static int fill_holes(int fd, const struct host_map *map)
{
    int rc = 0;

    for (size_t i = 0; rc == 0 && i < map->holes.list.count; i++)
        rc = file_allocate(fd, map->holes.list.items[i].start, map->holes.list.items[i].end);
    return rc;
}

int allocation_fill(int fd, uint64_t size)
{
    struct host_map map;
    int rc = host_map_read(&map, fd, size);

    if (rc == 0 && map.holes.bytes > file_host_room(fd))
        rc = -ENOSPC;
    else if (rc == 0 && (rc = fill_holes(fd, &map)) != 0)
        reopen_holes(fd, &map);
    host_map_free(&map);
    return rc;
}

/* ---- Securing several files ---- */

struct job {
    struct secured_file *file;
    int fd;
    uint64_t size;
    struct host_map map;
    bool by_copy;
    bool filled; /* its holes are, or some of them */
};

static uint64_t room_needed(const struct job *job)
{
    if (job->by_copy)
        return max_u64(job->size, (uint64_t)job->map.status.st_size);
    return job->map.holes.bytes + job->map.shared.bytes;
}

static const char *describe_lack(const struct job *job)
{
    if (job->map.shared.bytes)
        return "shares blocks with a copy or a snapshot";
    return job->map.moves ? "is a copy-on-write file" : "has holes";
}

static int unshare_range(int fd, uint64_t start, uint64_t length)
{
    int mode = FALLOC_FL_UNSHARE_RANGE | FALLOC_FL_KEEP_SIZE;

    return TEMP_FAILURE_RETRY(fallocate(fd, mode, (off_t)start, (off_t)length)) == 0 ? 0 : -errno;
}

static int unshare_blocks(const struct job *job)
{
    int rc = 0;

    for (size_t i = 0; rc == 0 && i < job->map.shared.list.count; i++) {
        const struct host_span *span = &job->map.shared.list.items[i];

        for (uint64_t at = span->start; rc == 0 && at < span->end; at += UNSHARE_STEP)
            rc = unshare_range(job->fd, at, min_u64(UNSHARE_STEP, span->end - at));
    }
    return rc;
}

static int plan(struct job *job)
{
    struct stat status;
    int rc;

    if (stat(job->file->path, &status) != 0 || !S_ISREG(status.st_mode))
        return 0;
    job->fd = open(job->file->path, O_RDWR | O_CLOEXEC);
    if (job->fd < 0)
        return -errno;
    job->size = job->file->size ? job->file->size : (uint64_t)status.st_size;
    rc = host_map_read(&job->map, job->fd, job->size);
    job->by_copy = job->map.moves;
    /* To ask whether the host can unshare costs one block. */
    if (rc == 0 && !job->by_copy && job->map.shared.bytes)
        job->by_copy =
            unshare_range(job->fd, job->map.shared.list.items[0].start, 1) == -EOPNOTSUPP;
    return rc;
}

/* Checks for the job and for those after it that have the same host. */
static int check_room(const struct job *job, size_t count, struct error *error)
{
    char needed_text[SIZE_TEXT_SIZE];
    char room_text[SIZE_TEXT_SIZE];
    uint64_t needed = 0;
    uint64_t room;

    if (room_needed(job) == 0)
        return 0;
    if (job->by_copy && job->map.status.st_nlink > 1)
        return error_set(error, -EMLINK, "%s %s, and cannot be replaced while it has hard links",
                         job->file->name, describe_lack(job));
    for (size_t i = 0; i < count; i++)
        if (job[i].map.status.st_dev == job->map.status.st_dev)
            needed += room_needed(&job[i]);
    room = file_host_room(job->fd);
    if (needed <= room)
        return 0;
    return error_set(error, -ENOSPC, "%s %s; the volume needs %s from the host, which has %s free",
                     job->file->name, describe_lack(job), size_format(needed_text, needed),
                     size_format(room_text, room));
}

static int mend_in_place(struct job *job)
{
    int rc = unshare_blocks(job);

    job->filled = rc == 0;
    if (rc == 0)
        rc = fill_holes(job->fd, &job->map);
    return rc == 0 && fsync(job->fd) != 0 ? -errno : rc;
}

static int mend(struct job *job, struct error *error)
{
    struct secured_file *file = job->file;
    int rc = -EOPNOTSUPP;

    if (room_needed(job) == 0)
        return 0;
    if (job->by_copy || job->map.shared.bytes)
        log_line(LOG_NOTICE, "%s %s; giving it blocks of its own", file->name, describe_lack(job));
    if (job->by_copy)
        rc = host_copy_replace(file->path, job->fd, job->size, &file->replaced);
    if (job->by_copy && rc == -EOPNOTSUPP) {
        log_line(LOG_WARNING, "the host cannot keep %s in place: if it fills, flushes will fail",
                 file->name);
        job->map.shared.list.count = 0;
    }
    if (rc == -EOPNOTSUPP)
        rc = mend_in_place(job);
    posix_fadvise(job->fd, 0, 0, POSIX_FADV_DONTNEED);
    if (rc)
        return error_errno(error, rc, "%s %s, and the host cannot give it blocks of its own",
                           file->name, describe_lack(job));
    return 0;
}

int allocation_secure(struct secured_file *files, size_t count, struct error *error)
{
    struct job jobs[SECURED_FILES_MAX];
    int rc = 0;

    INVARIANT(count <= SECURED_FILES_MAX);
    for (size_t i = 0; i < count; i++) {
        jobs[i] = (struct job){.file = &files[i], .fd = -1};
        if (rc == 0 && (rc = plan(&jobs[i])) != 0)
            error_errno(error, rc, "cannot open %s", files[i].name);
    }
    for (size_t i = 0; rc == 0 && i < count; i++)
        rc = check_room(&jobs[i], count - i, error);
    for (size_t i = 0; rc == 0 && i < count; i++)
        rc = mend(&jobs[i], error);
    for (size_t i = 0; i < count; i++) {
        if (rc && jobs[i].filled)
            reopen_holes(jobs[i].fd, &jobs[i].map);
        if (jobs[i].fd >= 0)
            close(jobs[i].fd);
        host_map_free(&jobs[i].map);
    }
    return rc;
}
