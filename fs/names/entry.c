#include "fs/names/entry.h"

#include "fs/format/flag_table.h"

#include <errno.h>
#include <string.h>

int entry_check_name(const char *name)
{
    if (strnlen(name, FS_NAME_MAX + 1) > FS_NAME_MAX)
        return -ENAMETOOLONG;
    if (!*name || strchr(name, '/') || strcmp(name, ".") == 0 || strcmp(name, "..") == 0)
        return -EINVAL;
    return 0;
}

int entry_find(struct fs *fs, struct update *update, uint64_t dir, const char *name,
               struct entry_row *entry)
{
    uint8_t value[ENTRY_ROW_MAX];
    struct journal_row row = {.value = value, .capacity = sizeof(value)};
    struct scene scene;
    int rc = inode_find_scene(fs, dir, &scene);

    key_named(&row.key, dir, ROW_NAME, name);
    if (rc == 0)
        rc = scene_get(&scene, update ? update->journal : NULL, &row);
    if (rc == 0 && (rc = entry_row_decode(&row, entry)) == 0)
        entry->ino = ino_beside(dir, entry->ino);
    return rc;
}

int entry_edit_directory(struct update *update, uint64_t dir, struct inode_row **row)
{
    int rc = update_edit(update, dir, row);

    if (rc)
        return rc;
    if (!S_ISDIR((*row)->mode))
        return -ENOTDIR;
    if ((*row)->flags & FS_IMMUTABLE)
        return -EPERM;
    return (*row)->links ? 0 : -ENOENT;
}

int entry_edit_inode(struct update *update, const struct entry_row *entry, struct inode_row **row)
{
    int rc = update_edit(update, entry->ino, row);

    if (rc)
        return rc == -ESTALE ? -EBADMSG : rc;
    if (((*row)->mode & S_IFMT) != entry->type || !(*row)->links)
        return -EBADMSG;
    if ((*row)->flags & FLAGS_PROTECTING)
        return -EPERM;
    return inode_has_fixed_names(update->fs, entry->ino) ? -EBUSY : 0;
}

static int put_rows(struct update *update, uint64_t dir, const struct entry_row *entry)
{
    uint8_t value[ENTRY_ROW_MAX];
    struct journal_key key;

    key_named(&key, dir, ROW_NAME, entry->name);

    int rc = update_put(update, &key, value, entry_row_encode(entry, ROW_NAME, value));

    if (rc)
        return rc;
    key_numbered(&key, dir, ROW_ORDER, entry->cookie);
    return update_put(update, &key, value, entry_row_encode(entry, ROW_ORDER, value));
}

int entry_insert_at(struct update *update, uint64_t dir, const struct entry_row *entry)
{
    struct inode_row *directory;
    struct inode_row *named;
    int rc = entry_edit_directory(update, dir, &directory);

    if (rc || (rc = update_edit(update, entry->ino, &named)) != 0)
        return rc;
    if (S_ISDIR(entry->type) && directory->links >= FS_LINK_MAX)
        return -EMLINK;
    named->home = dir;
    named->home_cookie = (uint32_t)entry->cookie;
    directory->size++;
    directory->links += S_ISDIR(entry->type);
    directory->mtime = directory->ctime = update->now;
    return put_rows(update, dir, entry);
}

int entry_insert(struct update *update, uint64_t dir, const char *name, uint64_t ino, mode_t mode)
{
    struct inode_row *directory;
    struct entry_row entry;
    int rc = entry_check_name(name);

    if (rc == 0)
        rc = entry_edit_directory(update, dir, &directory);
    if (rc)
        return rc;
    rc = entry_find(update->fs, update, dir, name, &entry);
    if (rc != -ENOENT)
        return rc ? rc : -EEXIST;
    if (directory->next_cookie < FIRST_COOKIE || directory->next_cookie >= INT64_MAX)
        return -EBADMSG;
    entry.ino = ino;
    entry.cookie = directory->next_cookie++;
    entry.type = mode & S_IFMT;
    memcpy(entry.name, name, strlen(name) + 1);
    return entry_insert_at(update, dir, &entry);
}

int entry_remove(struct update *update, uint64_t dir, const struct entry_row *entry)
{
    struct inode_row *directory;
    struct journal_key key;
    int rc = entry_edit_directory(update, dir, &directory);

    if (rc)
        return rc;
    if (directory->flags & FS_APPEND_ONLY)
        return -EPERM;
    if (directory->size == 0 || (S_ISDIR(entry->type) && directory->links <= 2))
        return -EBADMSG;
    directory->size--;
    directory->links -= S_ISDIR(entry->type);
    directory->mtime = directory->ctime = update->now;

    key_named(&key, dir, ROW_NAME, entry->name);
    rc = update_delete(update, &key);
    if (rc)
        return rc;
    key_numbered(&key, dir, ROW_ORDER, entry->cookie);
    return update_delete(update, &key);
}

int entry_unlink_inode(struct update *update, const struct entry_row *entry)
{
    struct inode_row *row;
    int rc = entry_edit_inode(update, entry, &row);

    if (rc)
        return rc;
    if (S_ISDIR(row->mode) && row->size > 0)
        return -ENOTEMPTY;
    row->links = S_ISDIR(row->mode) ? 0 : row->links - 1;
    row->ctime = update->now;
    return 0;
}
