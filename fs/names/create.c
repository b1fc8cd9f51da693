/* New inodes, what they take from their directory, and the targets of symlinks. */
#include "fs/names/create.h"

#include "fs/format/flag_table.h"
#include "fs/names/acl.h"
#include "fs/names/entry.h"

#include <errno.h>
#include <string.h>

struct creation {
    uint64_t dir;
    const char *name;
    const struct fs_new_inode *spec;
    uint64_t ino; /* the result */
};

static int check_spec(const struct fs_new_inode *spec)
{
    switch (spec->mode & S_IFMT) {
    case S_IFLNK:
        if (!spec->target || !*spec->target)
            return -ENOENT;
        return strlen(spec->target) > FS_SYMLINK_MAX ? -ENAMETOOLONG : 0;
    case S_IFREG:
    case S_IFDIR:
    case S_IFCHR:
    case S_IFBLK:
    case S_IFIFO:
    case S_IFSOCK:
        return 0;
    default:
        return -EINVAL;
    }
}

static void fill_row(const struct creation *creation, const struct inode_row *parent,
                     struct inode_row *row)
{
    const struct fs_new_inode *spec = creation->spec;

    row->mode = spec->mode & (S_IFMT | ALLPERMS);
    row->links = creation->name ? 1 : 0;
    row->uid = spec->uid;
    row->gid = parent->mode & S_ISGID ? parent->gid : spec->gid;
    row->flags = flags_inherited(parent->flags, row->mode);
    if (S_ISCHR(row->mode) || S_ISBLK(row->mode))
        row->rdev = spec->rdev;
    if (S_ISDIR(row->mode)) {
        row->mode |= parent->mode & S_ISGID;
        row->links = 2;
        row->parent = creation->dir;
        row->next_cookie = FIRST_COOKIE;
    }
}

static int store_target(struct update *update, uint64_t ino, struct inode_row *row,
                        const char *target)
{
    struct journal_key key;

    row->mode = S_IFLNK | ACCESSPERMS;
    row->size = strlen(target);
    key_file(&key, ino, ROW_SYMLINK);
    return update_put(update, &key, target, row->size);
}

static int apply_creation(struct update *update, void *context)
{
    struct creation *creation = context;
    const struct fs_new_inode *spec = creation->spec;
    struct inode_row *parent;
    struct inode_row *row;
    int rc = entry_edit_directory(update, creation->dir, &parent);

    if (rc == 0)
        rc = update_create(update, &creation->ino, &row);
    if (rc == 0)
        rc = inode_draw_generation(&row->generation);
    if (rc)
        return rc;
    fill_row(creation, parent, row);
    if (creation->name)
        rc = entry_insert(update, creation->dir, creation->name, creation->ino, row->mode);
    if (rc)
        return rc;
    if (S_ISLNK(row->mode))
        return store_target(update, creation->ino, row, spec->target);
    return acl_inherit(update, creation->dir, creation->ino, spec->umask);
}

int create_inode(struct update *update, uint64_t dir, const char *name,
                 const struct fs_new_inode *spec)
{
    struct creation creation = {.dir = dir, .name = name, .spec = spec};

    return apply_creation(update, &creation);
}

int fs_create(struct fs *fs, uint64_t dir, const char *name, const struct fs_new_inode *spec,
              struct stat *attr)
{
    struct creation creation = {.dir = dir, .name = name, .spec = spec};
    int rc = name || S_ISREG(spec->mode) ? check_spec(spec) : -EINVAL;

    if (rc == 0)
        rc = update_run(fs, JOURNAL_NEW, apply_creation, &creation);
    if (rc == 0 && name)
        inode_note_name(fs, creation.ino, name);
    return rc ? rc : fs_getattr(fs, creation.ino, attr);
}

static int read_target(struct inode *inode, char target[FS_SYMLINK_MAX + 1])
{
    struct journal_row row = {.value = target, .capacity = FS_SYMLINK_MAX};
    struct inode_row link;

    inode_read(inode, &link);
    if (!S_ISLNK(link.mode))
        return -EINVAL;
    key_file(&row.key, inode->ino, ROW_SYMLINK);

    int rc = scene_get(&inode->scene, NULL, &row);

    if (rc)
        return rc == -ENOENT ? -EBADMSG : rc;
    if (row.length != link.size || row.length > FS_SYMLINK_MAX || memchr(target, 0, row.length))
        return -EBADMSG;
    target[row.length] = '\0';
    return 0;
}

int fs_readlink(struct fs *fs, uint64_t ino, char target[FS_SYMLINK_MAX + 1])
{
    struct inode *inode;
    int rc = inode_get(fs, ino, &inode);

    if (rc)
        return rc;
    rc = read_target(inode, target);
    if (rc == 0)
        inode_accessed(inode);
    inode_put(inode);
    return rc;
}
