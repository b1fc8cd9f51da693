/* Looking names up, and adding and removing those of inodes that exist. */
#include "fs/format/flag_table.h"
#include "fs/names/entry.h"
#include "fs/names/shelf.h"

#include <errno.h>
#include <string.h>

struct naming {
    uint64_t dir;
    const char *name;
    uint64_t ino;   /* to link */
    bool directory; /* what is to be removed */
};

/* A file may have lost its name since the entry was read. If it has not, its inode is damaged. */
static int follow_entry(struct fs *fs, uint64_t dir, const char *name, struct stat *attr)
{
    uint64_t suspect = 0;

    for (;;) {
        struct entry_row entry;
        int rc = entry_find(fs, NULL, dir, name, &entry);

        if (rc)
            return rc;
        if (entry.ino == suspect)
            return -EBADMSG;
        rc = fs_getattr(fs, entry.ino, attr);
        if (rc != -ESTALE)
            return rc == 0 && (attr->st_mode & S_IFMT) != entry.type ? -EBADMSG : rc;
        suspect = entry.ino;
    }
}

int fs_lookup(struct fs *fs, uint64_t dir, const char *name, struct stat *attr)
{
    struct inode_row row;
    uint64_t ino;
    int rc = inode_read_row(fs, dir, &row);

    if (rc)
        return rc;
    if (row.links == 0)
        return -ENOENT;
    if (strcmp(name, ".") == 0)
        return fs_getattr(fs, dir, attr);
    if (!S_ISDIR(row.mode))
        return -ENOTDIR;
    if (strcmp(name, "..") == 0)
        return fs_getattr(fs, shelf_parent(dir, &row), attr);
    rc = entry_check_name(name);
    if (rc)
        return rc;
    rc = shelf_has(dir) ? -ENOENT : follow_entry(fs, dir, name, attr);
    if (rc == 0)
        inode_note_name(fs, attr->st_ino, name);
    if (rc == -ENOENT && shelf_find(fs, dir, name, &ino) == 0)
        return fs_getattr(fs, ino, attr);
    return rc;
}

static int add_link(struct update *update, void *context)
{
    const struct naming *naming = context;
    struct inode_row *row;
    int rc = update_edit(update, naming->ino, &row);

    if (rc)
        return rc;
    if (S_ISDIR(row->mode) || (row->flags & FLAGS_PROTECTING))
        return -EPERM;
    if (row->links >= FS_LINK_MAX)
        return -EMLINK;
    row->links++;
    row->ctime = update->now;
    return entry_insert(update, naming->dir, naming->name, naming->ino, row->mode);
}

int fs_link(struct fs *fs, uint64_t ino, uint64_t dir, const char *name, struct stat *attr)
{
    struct naming naming = {.dir = dir, .name = name, .ino = ino};
    int rc = update_run(fs, JOURNAL_NEW, add_link, &naming);

    return rc ? rc : fs_getattr(fs, ino, attr);
}

static int remove_name(struct update *update, void *context)
{
    const struct naming *naming = context;
    struct inode_row *directory;
    struct entry_row entry;
    int rc = entry_check_name(naming->name);

    if (rc == 0)
        rc = entry_edit_directory(update, naming->dir, &directory);
    if (rc == 0)
        rc = entry_find(update->fs, update, naming->dir, naming->name, &entry);
    if (rc == -ENOENT && shelf_find(update->fs, naming->dir, naming->name, &entry.ino) == 0)
        return -EROFS;
    if (rc)
        return rc;
    if (S_ISDIR(entry.type) != naming->directory)
        return naming->directory ? -ENOTDIR : -EISDIR;
    rc = entry_remove(update, naming->dir, &entry);
    return rc ? rc : entry_unlink_inode(update, &entry);
}

int fs_unlink(struct fs *fs, uint64_t dir, const char *name)
{
    struct naming naming = {.dir = dir, .name = name};

    return update_run(fs, JOURNAL_REPLACE, remove_name, &naming);
}

int fs_rmdir(struct fs *fs, uint64_t dir, const char *name)
{
    struct naming naming = {.dir = dir, .name = name, .directory = true};

    return update_run(fs, JOURNAL_REPLACE, remove_name, &naming);
}
