#include "fs/snapshot/catalogue.h"

#include "fs/core/state.h"
#include "fs/names/entry.h"
#include "journal/inspect.h"

#include <errno.h>

struct history *fs_history(struct fs *fs)
{
    return &fs->history;
}

int snapshot_check_name(const char *name, struct error *error)
{
    int rc = entry_check_name(name);

    if (rc == -ENAMETOOLONG)
        return error_set(error, rc, "a snapshot's name has at most %d bytes", FS_NAME_MAX);
    if (rc)
        return error_set(error, rc, "a snapshot's name cannot be empty, . or .., or have a slash");
    return 0;
}

int snapshot_find(struct fs *fs, const char *name, struct snapshot *found, struct error *error)
{
    if (history_find_name(&fs->history, name, found))
        return error_set(error, -ENOENT, "there is no snapshot named %s", name);
    return 0;
}

int catalogue_explain(int rc, const char *name, struct error *error)
{
    if (rc == -EEXIST)
        return error_set(error, rc, "a snapshot named %s exists already", name);
    if (rc == -EMLINK)
        return error_set(error, rc, "a volume can have at most %d snapshots", SNAPSHOTS_MAX);
    if (rc == -ENOSPC)
        return error_set(error, rc, "the volume has no room for snapshot %s", name);
    return rc ? error_errno(error, rc, "cannot make snapshot %s", name) : 0;
}

int catalogue_prepare(struct fs *fs, const char *name, struct error *error)
{
    struct journal_info info;
    int rc = snapshot_check_name(name, error);

    if (rc)
        return rc;
    journal_get_info(fs->journal, &info);
    if (info.version < 2)
        return error_set(
            error, -EOPNOTSUPP,
            "a volume of format 1 has no snapshots: unmount it, and run pagerfs upgrade");
    rc = volume_writable(fs);
    if (rc == 0 && history_find_name(&fs->history, name, &(struct snapshot){}) == 0)
        rc = -EEXIST;
    if (rc == 0)
        rc = journal_use_feature(fs->journal, JOURNAL_FEATURE_SNAPSHOTS);
    return catalogue_explain(rc, name, error);
}
