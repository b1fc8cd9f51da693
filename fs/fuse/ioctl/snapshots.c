#include "fs/fuse/ioctl/snapshots.h"

#include "fs/fuse/handlers/stores.h"
#include "fs/names/shelf.h"
#include "fs/snapshot/snapshot.h"

#include <errno.h>
#include <stdio.h>
#include <time.h>

static_assert(PAGERFS_SNAPSHOT_NAME_SIZE == FS_NAME_MAX + 1);

static void drop_entry(struct server *server, uint64_t dir, const char *name)
{
    fuse_lowlevel_notify_inval_entry(server->session, dir, name, strlen(name));
}

/*
 * The kernel is not allowed to remember that these names are missing (on_lookup). An entry that is
 * still good stays, since dropping it would cut off the working directories and mounts below it.
 */
void snapshots_announce(struct server *server, const char *name)
{
    struct stat attr;

    drop_entry(server, SHELF_INO, name);
    notify_contents(server, SHELF_INO, 0, 0);
    notify_attributes(server, SHELF_TOP_INO);
    if (fs_lookup(server->fs, FS_ROOT_INO, SHELF_NAME, &attr) == -ENOENT)
        drop_entry(server, FS_ROOT_INO, SHELF_NAME);
}

static int check_request(const struct pagerfs_ioc_snapshot *request, uint32_t known_flags)
{
    return (request->flags & ~known_flags) || !memchr(request->name, 0, sizeof(request->name))
               ? -EINVAL
               : 0;
}

void snapshots_describe(struct pagerfs_ioc_snapshot *reply, const struct snapshot *snapshot)
{
    memcpy(reply->name, snapshot->name, sizeof(reply->name));
    memcpy(reply->id, snapshot->id, sizeof(reply->id));
    reply->seconds = snapshot->time.tv_sec;
    reply->nanoseconds = (uint32_t)snapshot->time.tv_nsec;
}

/* The name has no colon, which scp, rsync and PATH would each take for their own. */
static int create_by_time(struct fs *fs, struct snapshot *taken, struct error *error)
{
    char name[64];
    time_t now = time(NULL);
    struct tm parts;
    size_t length = strftime(name, sizeof(name), "%FT%H%M%SZ", gmtime_r(&now, &parts));
    int rc;

    for (unsigned count = 2; (rc = snapshot_create(fs, name, taken, error)) == -EEXIST; count++)
        snprintf(name + length, sizeof(name) - length, "-%u", count);
    return rc;
}

static int create(struct server *server, const struct pagerfs_ioc_snapshot *request,
                  struct snapshot *taken, struct error *error)
{
    int refused;
    int rc = stores_pull_all(server, &refused) ?: refused;

    if (rc)
        return error_errno(error, rc, "a store through a mapping could not be written back");
    if (request->flags & PAGERFS_SNAPSHOT_BY_TIME)
        return create_by_time(server->fs, taken, error);
    return snapshot_create(server->fs, request->name, taken, error);
}

int snapshots_create(struct ioctl_call *call)
{
    struct pagerfs_ioc_snapshot *request = call->data;
    struct snapshot taken = {};
    struct error error = {""};
    int rc = check_request(request, PAGERFS_SNAPSHOT_BY_TIME);

    if (rc)
        return rc;
    request->status = create(call->server, request, &taken, &error);
    snprintf(request->message, sizeof(request->message), "%s", request->status ? error.text : "");
    if (request->status == 0) {
        snapshots_describe(request, &taken);
        snapshots_announce(call->server, taken.name);
    }
    return 0;
}

/* A delete that fails while it frees the space has still taken the snapshot away. */
static int delete(struct server *server, struct pagerfs_ioc_snapshot *request, struct error *error)
{
    struct snapshot snapshot;
    int rc = snapshot_find(server->fs, request->name, &snapshot, error);

    if (rc)
        return rc;

    struct scene scene = scene_of_snapshot(fs_history(server->fs), &snapshot);

    snapshots_describe(request, &snapshot);
    rc = snapshot_delete(server->fs, snapshot.name, request->flags & PAGERFS_SNAPSHOT_FORCE, error);
    if (scene_is_deleted(&scene))
        snapshots_announce(server, snapshot.name);
    return rc;
}

int snapshots_delete(struct ioctl_call *call)
{
    struct pagerfs_ioc_snapshot *request = call->data;
    struct error error = {""};
    int rc = check_request(request, PAGERFS_SNAPSHOT_FORCE);

    if (rc)
        return rc;
    request->status = delete(call->server, request, &error);
    snprintf(request->message, sizeof(request->message), "%s", error.text);
    return 0;
}
