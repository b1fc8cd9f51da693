#include "fs/inspect/walk.h"

#include "fs/names/shelf.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

struct level {
    uint64_t dir;
    uint64_t cookie;    /* of the next entry */
    size_t path_length; /* of the directory's own path */
};

struct walk {
    struct fs *fs;
    struct level *levels;
    size_t depth;
    size_t capacity; /* of `levels`; `path` has room for as many names */
    char *path;
};

static int resolve_name(struct fs *fs, const char *name, uint64_t *ino)
{
    struct inode_row row;
    struct stat attr;
    int rc = inode_read_row(fs, *ino, &row);

    if (rc || !S_ISDIR(row.mode))
        return rc ? rc : -ENOTDIR;
    if (strcmp(name, "..") == 0)
        *ino = shelf_parent(*ino, &row);
    if (strcmp(name, ".") == 0 || strcmp(name, "..") == 0)
        return 0;
    rc = fs_lookup(fs, *ino, name, &attr);
    if (rc == 0)
        *ino = attr.st_ino;
    return rc;
}

int walk_resolve(struct fs *fs, uint64_t top, const char *path, uint64_t *ino)
{
    int rc = 0;

    *ino = top;
    for (path += strspn(path, "/"); *path && rc == 0; path += strspn(path, "/")) {
        size_t length = strcspn(path, "/");
        char name[FS_NAME_MAX + 1];

        if (length > FS_NAME_MAX)
            return -ENAMETOOLONG;
        memcpy(name, path, length);
        name[length] = '\0';
        rc = resolve_name(fs, name, ino);
        path += length;
    }
    return rc;
}

static int descend(struct walk *walk, uint64_t dir, size_t path_length)
{
    if (walk->depth == walk->capacity) {
        size_t capacity = walk->capacity * 2 + 16;
        struct level *levels = reallocarray(walk->levels, capacity, sizeof(*levels));
        char *path = levels ? reallocarray(walk->path, capacity, FS_NAME_MAX + 1) : NULL;

        walk->levels = levels ? levels : walk->levels;
        if (!path)
            return -ENOMEM;
        walk->path = path;
        walk->capacity = capacity;
    }
    walk->levels[walk->depth++] = (struct level){dir, FIRST_COOKIE, path_length};
    return 0;
}

static int take_first(void *context, const struct fs_entry *found)
{
    struct entry_row *entry = context;

    *entry = (struct entry_row){.ino = found->ino, .cookie = found->offset, .type = found->type};
    memcpy(entry->name, found->name, strlen(found->name));
    return 1;
}

static int next_on_shelf(struct fs *fs, struct level *level, struct entry_row *entry)
{
    if (!shelf_list(fs, level->dir, level->cookie - 1, take_first, entry))
        return -ENOENT;
    level->cookie = entry->cookie + 1;
    return 0;
}

static int next_entry(struct fs *fs, struct level *level, struct entry_row *entry)
{
    uint8_t value[ENTRY_ROW_MAX];
    struct journal_row row = {.value = value, .capacity = sizeof(value)};
    struct scene scene;
    int rc = inode_find_scene(fs, level->dir, &scene);

    key_numbered(&row.key, level->dir, ROW_ORDER, level->cookie);
    if (rc == 0)
        rc = scene_seek(&scene, NULL, KEY_TYPE_PREFIX, &row);
    if (rc == 0)
        rc = entry_row_decode(&row, entry);
    if (rc)
        return rc;
    if (entry->cookie < level->cookie || entry->cookie == UINT64_MAX)
        return -EBADMSG;
    level->cookie = entry->cookie + 1;
    entry->ino = ino_beside(level->dir, entry->ino);
    return 0;
}

/* A directory is entered only from its own parent, so damage cannot lead the walk in a circle. */
static bool may_enter(struct fs *fs, uint64_t top, uint64_t dir, const struct entry_row *entry)
{
    struct inode_row row;

    return S_ISDIR(entry->type) && entry->ino != top && inode_read_row(fs, entry->ino, &row) == 0 &&
           shelf_parent(entry->ino, &row) == dir;
}

static int step(struct walk *walk, walk_visitor *visit, void *context)
{
    struct level *level = &walk->levels[walk->depth - 1];
    struct walk_entry found = {level->dir, walk->path, "", walk->depth - 1, 0};
    char *end = walk->path + level->path_length;
    struct entry_row entry;
    bool on_shelf = level->dir == SHELF_TOP_INO || level->dir == SHELF_INO;
    int rc = (on_shelf ? next_on_shelf : next_entry)(walk->fs, level, &entry);

    *end = '\0';
    if (rc) {
        walk->depth--;
        found.error = rc;
        return rc == -ENOENT ? 0 : visit(context, &found);
    }
    if (end != walk->path)
        *end++ = '/';
    found.ino = entry.ino;
    found.name = end;
    end = stpcpy(end, entry.name);
    rc = visit(context, &found);
    if (rc == 0 && may_enter(walk->fs, walk->levels[0].dir, level->dir, &entry))
        rc = descend(walk, entry.ino, end - walk->path);
    return rc;
}

int walk_tree(struct fs *fs, uint64_t top, walk_visitor *visit, void *context)
{
    struct walk walk = {.fs = fs};
    int rc = descend(&walk, top, 0);

    while (rc == 0 && walk.depth > 0)
        rc = step(&walk, visit, context);
    free(walk.levels);
    free(walk.path);
    return rc;
}
