#include "fs/names/xattr_row.h"

#include <errno.h>
#include <sys/xattr.h>

ssize_t xattr_row_get(struct fs *fs, struct update *update, uint64_t ino, const char *name,
                      void *value, size_t capacity)
{
    char nothing;
    struct journal_row row = {.value = capacity ? value : &nothing, .capacity = capacity};
    struct scene scene;
    int rc = inode_find_scene(fs, ino, &scene);

    key_named(&row.key, ino, ROW_XATTR, name);
    if (rc == 0)
        rc = scene_get(&scene, update ? update->journal : NULL, &row);
    if (rc)
        return rc == -ENOENT ? -ENODATA : rc;
    return (ssize_t)row.length;
}

int xattr_row_put(struct update *update, uint64_t ino, const char *name, const void *value,
                  size_t size, int flags)
{
    struct journal_key key;
    struct inode_row *row;
    int rc = update_edit(update, ino, &row);

    if (rc)
        return rc;

    ssize_t old = xattr_row_get(update->fs, update, ino, name, NULL, 0);

    if (old >= 0 && (flags & XATTR_CREATE))
        return -EEXIST;
    if (old < 0 && (old != -ENODATA || (flags & XATTR_REPLACE)))
        return (int)old;
    if (old < 0 && ++row->xattrs == 0)
        return -ENOSPC;
    key_named(&key, ino, ROW_XATTR, name);
    return update_put(update, &key, size ? value : "", size);
}

int xattr_row_delete(struct update *update, uint64_t ino, const char *name)
{
    struct journal_key key;
    struct inode_row *row;
    int rc = update_edit(update, ino, &row);

    if (rc)
        return rc;

    ssize_t old = xattr_row_get(update->fs, update, ino, name, NULL, 0);

    if (old < 0)
        return (int)old;
    if (row->xattrs-- == 0)
        return -EBADMSG;
    key_named(&key, ino, ROW_XATTR, name);
    return update_delete(update, &key);
}
