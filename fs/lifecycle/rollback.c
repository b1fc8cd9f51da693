/* Rolling a volume back. One open marks it, and the next does the work, as after a crash. */
#include "fs/history/rollback.h"
#include "fs/core/state.h"
#include "fs/snapshot/snapshot.h"

#include <errno.h>
#include <inttypes.h>

static int check_later(struct fs *fs, const struct snapshot *target, bool force, uint64_t *count,
                       struct error *error)
{
    struct snapshot later = *target;
    struct snapshot newest = *target;

    while (history_next(&fs->history, later.serial, &later) == 0) {
        if (later.line == target->line) {
            newest = later;
            ++*count;
        }
    }
    if (*count == 0 || force)
        return 0;
    return error_set(error, -ENOTEMPTY,
                     "that would delete %" PRIu64 " later snapshot%s, up to %s: use --force",
                     *count, *count == 1 ? "" : "s", newest.name);
}

static int begin(struct fs *fs, const char *name, bool force, uint64_t *dropped,
                 struct error *error)
{
    struct snapshot target;
    int rc = snapshot_find(fs, name, &target, error);

    if (rc == 0)
        rc = check_later(fs, &target, force, dropped, error);
    if (rc == 0 && (rc = rollback_begin(&fs->history, &target)) != 0)
        error_errno(error, rc, "cannot roll back");
    return rc;
}

static int close_after(struct fs *fs, int rc, struct error *error)
{
    int closed = fs_close(fs);

    return rc == 0 && closed ? error_errno(error, closed, "cannot store the rollback") : rc;
}

int snapshot_rollback(const char *path, const struct fs_options *options, const char *name,
                      bool force, uint64_t *dropped, struct error *error)
{
    struct fs *fs;
    int rc = fs_open(path, options, &fs, error);

    *dropped = 0;
    if (rc || (rc = close_after(fs, begin(fs, name, force, dropped, error), error)) != 0)
        return rc;
    rc = fs_open(path, options, &fs, error);
    return rc ? rc : close_after(fs, 0, error);
}
