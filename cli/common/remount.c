#include "cli/common/remount.h"

#include "cli/common/admin.h"

#include <errno.h>
#include <sys/mount.h>
#include <sys/xattr.h>
#include <unistd.h>

static int set_flags(const char *point, const struct mount_options *options, bool read_only)
{
    unsigned long flags = MS_REMOUNT | (read_only ? MS_RDONLY : 0) |
                          (options->suid ? 0 : MS_NOSUID) | (options->dev ? 0 : MS_NODEV) |
                          (options->exec ? 0 : MS_NOEXEC) | (options->sync ? MS_SYNCHRONOUS : 0);

    return mount(NULL, point, NULL, flags, NULL) ? -errno : 0;
}

/* No attribute can be both created and replaced, so asking for that changes nothing. */
static bool daemon_is_read_only(int root)
{
    return fsetxattr(root, "user.pagerfs", "", 0, XATTR_CREATE | XATTR_REPLACE) && errno == EROFS;
}

static int change(int root, const char *point, const struct mount_options *options,
                  struct error *error)
{
    bool read_only = options->fs.journal.read_only;
    int rc = set_flags(point, options, read_only);

    if (rc)
        return error_errno(error, rc, "cannot remount %s", point);
    if (read_only)
        return admin_sync(root, error);
    if (!daemon_is_read_only(root))
        return 0;
    set_flags(point, options, true);
    return error_set(error, -EROFS,
                     "cannot make %s writable: its volume was opened read-only, or has failed; "
                     "unmount it, and mount it again",
                     point);
}

int remount(const char *directory, const struct mount_options *options, struct error *error)
{
    struct mount_entry entry;
    int rc = mounts_find(directory, &entry, error);

    if (rc)
        return rc;
    if (!entry.at_point)
        return error_set(error, -EINVAL, "%s is not a mount point", directory);
    if (options->blkdev && !entry.blkdev)
        return error_set(error, -EINVAL,
                         "a remount cannot add blkdev: unmount %s, and mount it again", directory);

    int root = mounts_open_root(entry.point, error);

    if (root < 0)
        return root;
    rc = change(root, entry.point, options, error);
    close(root);
    return rc;
}
