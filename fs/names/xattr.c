/* Extended attributes, as callers see them. */
#include "fs/names/xattr.h"

#include "fs/format/flag_table.h"
#include "fs/names/acl.h"
#include "fs/names/tally.h"
#include "fs/names/xattr_row.h"
#include "util/macros.h"

#include <errno.h>
#include <string.h>

struct change {
    uint64_t ino;
    const char *name;
    const void *value;
    size_t size;
    int flags;
};

struct name_list {
    char *names;
    size_t capacity;
    size_t length;
    uint64_t count;
};

static int check_name(const char *name)
{
    static const char *const namespaces[] = {"user.", "trusted.", "security."};

    if (!*name || strnlen(name, FS_NAME_MAX + 1) > FS_NAME_MAX)
        return -ERANGE;
    for (size_t i = 0; i < ARRAY_COUNT(namespaces); i++) {
        size_t length = strlen(namespaces[i]);

        if (strncmp(name, namespaces[i], length) == 0)
            return name[length] ? 0 : -EINVAL;
    }
    return acl_is_name(name) ? 0 : -EOPNOTSUPP;
}

bool xattr_is_possible(mode_t mode, const char *name, const void *value, size_t size)
{
    return acl_is_name(name) ? acl_is_possible(mode, name, value, size) : check_name(name) == 0;
}

static int touch(struct update *update, uint64_t ino)
{
    struct inode_row *row;
    int rc = update_edit(update, ino, &row);

    if (rc)
        return rc;
    row->ctime = update->now;
    return row->flags & FLAGS_PROTECTING ? -EPERM : 0;
}

static int set_value(struct update *update, void *context)
{
    const struct change *change = context;
    int rc = touch(update, change->ino);

    if (rc)
        return rc;
    if (acl_is_name(change->name))
        return acl_set(update, change->ino, change->name, change->value, change->size,
                       change->flags & FS_XATTR_DROP_SETGID);
    return xattr_row_put(update, change->ino, change->name, change->value, change->size,
                         change->flags);
}

int fs_setxattr(struct fs *fs, uint64_t ino, const char *name, const void *value, size_t size,
                int flags)
{
    struct change change = {ino, name, value, size, flags};
    int rc = size > JOURNAL_VALUE_MAX ? -E2BIG : check_name(name);

    return rc ? rc : update_run(fs, JOURNAL_NEW, set_value, &change);
}

static int remove_value(struct update *update, void *context)
{
    const struct change *change = context;
    int rc = touch(update, change->ino);

    if (rc)
        return rc;
    if (acl_is_name(change->name))
        return acl_set(update, change->ino, change->name, NULL, 0, false);
    return xattr_row_delete(update, change->ino, change->name);
}

int fs_removexattr(struct fs *fs, uint64_t ino, const char *name)
{
    struct change change = {.ino = ino, .name = name};
    int rc = check_name(name);

    return rc ? rc : update_run(fs, JOURNAL_REPLACE, remove_value, &change);
}

ssize_t fs_getxattr(struct fs *fs, uint64_t ino, const char *name, void *value, size_t size)
{
    struct inode_row row;
    int rc = check_name(name);

    if (rc == 0)
        rc = inode_read_row(fs, ino, &row);
    if (rc)
        return rc;
    if (row.xattrs == 0)
        return -ENODATA;

    ssize_t length = xattr_row_get(fs, NULL, ino, name, value, size);

    return size > 0 && length > (ssize_t)size ? -ERANGE : length;
}

static int add_name(void *context, const struct journal_row *row)
{
    struct name_list *list = context;
    const uint8_t *name = row->key.bytes + KEY_TYPE_PREFIX;
    size_t length = row->key.length - KEY_TYPE_PREFIX;

    if (length == 0 || length > FS_NAME_MAX || memchr(name, 0, length))
        return -EBADMSG;
    if (list->capacity > 0) {
        if (length >= list->capacity - list->length)
            return -ERANGE;
        memcpy(list->names + list->length, name, length);
        list->names[list->length + length] = '\0';
    }
    list->length += length + 1;
    list->count++;
    return 0;
}

ssize_t fs_listxattr(struct fs *fs, uint64_t ino, char *list, size_t size)
{
    struct name_list found = {.capacity = size};
    struct journal_key key;
    struct inode_row row;
    struct scene scene;
    int rc = inode_read_row(fs, ino, &row);

    if (rc || row.xattrs == 0 || (rc = inode_find_scene(fs, ino, &scene)) != 0)
        return rc;
    found.names = list;
    key_file(&key, ino, ROW_XATTR);
    rc = scene_scan(&scene, &key, KEY_TYPE_PREFIX, add_name, &found);
    if (rc == 0 && found.count < row.xattrs)
        rc = tally_rows(fs, ino, ROW_XATTR);
    return rc ? rc : (ssize_t)found.length;
}
