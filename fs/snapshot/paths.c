#include "fs/snapshot/paths.h"

#include <errno.h>
#include <uthash.h>

#define FOUND_MAX 16384 /* and those of one more directory */

struct subdirectory {
    uint64_t ino;
    struct site site;
    UT_hash_handle hash;
};

static void forget_found(struct paths *paths)
{
    struct subdirectory *found = paths->found;

    HASH_CLEAR(hash, paths->found);
    while (found) {
        struct subdirectory *next = found->hash.next;

        free(found);
        found = next;
    }
}

void paths_destroy(struct paths *paths)
{
    forget_found(paths);
    free(paths->text.items);
}

int paths_load_inode(const struct paths *paths, uint64_t ino, struct inode_row *row)
{
    uint8_t value[INODE_ROW_SIZE];
    struct journal_row stored = {.value = value, .capacity = sizeof(value)};

    key_file(&stored.key, ino, ROW_INODE);

    int rc = scene_get(paths->scene, NULL, &stored);

    if (rc == 0)
        rc = inode_row_decode(&stored, row);
    return rc == 0 && row->links == 0 ? -ENOENT : rc;
}

static int load_entry(const struct paths *paths, struct site site, struct entry_row *entry)
{
    uint8_t value[ENTRY_ROW_MAX];
    struct journal_row row = {.value = value, .capacity = sizeof(value)};

    key_numbered(&row.key, site.dir, ROW_ORDER, site.cookie);

    int rc = scene_get(paths->scene, NULL, &row);

    return rc ? rc : entry_row_decode(&row, entry);
}

int paths_follow_hint(const struct paths *paths, uint64_t ino, const struct inode_row *row,
                      struct site *site)
{
    struct entry_row entry;

    *site = (struct site){row->home, row->home_cookie};

    int rc = load_entry(paths, *site, &entry);

    return rc == 0 && entry.ino != ino ? -ENOENT : rc;
}

/* ---- Directories that have no hint ---- */

static struct subdirectory *recall(struct paths *paths, uint64_t ino)
{
    struct subdirectory *found;

    HASH_FIND(hash, paths->found, &ino, sizeof(ino), found);
    return found;
}

static int remember(void *context, const struct journal_row *row)
{
    struct paths *paths = context;
    struct entry_row entry;
    int rc = entry_row_decode(row, &entry);

    if (rc || !S_ISDIR(entry.type) || recall(paths, entry.ino))
        return rc;

    struct subdirectory *found = calloc(1, sizeof(*found));

    if (!found)
        return -ENOMEM;
    found->ino = entry.ino;
    found->site = (struct site){key_own_ino(&row->key), entry.cookie};
    HASH_ADD(hash, paths->found, ino, sizeof(found->ino), found);
    if (found->hash.tbl)
        return 0;
    free(found);
    return -ENOMEM;
}

int paths_find_directory(struct paths *paths, uint64_t ino, const struct inode_row *row,
                         struct site *site)
{
    struct journal_key from;
    int rc = paths_follow_hint(paths, ino, row, site);

    if (rc != -ENOENT)
        return rc;
    if (!recall(paths, ino)) {
        if (HASH_CNT(hash, paths->found) > FOUND_MAX)
            forget_found(paths);
        key_file(&from, row->parent, ROW_ORDER);
        if ((rc = scene_scan(paths->scene, &from, KEY_TYPE_PREFIX, remember, paths)) != 0)
            return rc;
    }

    const struct subdirectory *found = recall(paths, ino);

    if (!found)
        return -ENOENT;
    *site = found->site;
    return 0;
}

/* ---- The text ---- */

static int add_byte(struct paths *paths, char byte)
{
    char *added = ARRAY_ADD(&paths->text);

    if (!added)
        return -ENOMEM;
    *added = byte;
    return 0;
}

static void reverse_from(struct paths *paths, size_t start)
{
    char *text = paths->text.items;

    for (size_t end = paths->text.count; start + 1 < end; start++, end--) {
        char byte = text[start];

        text[start] = text[end - 1];
        text[end - 1] = byte;
    }
}

/* Adds a slash and the entry's name. */
static int add_step(struct paths *paths, struct site site)
{
    struct entry_row entry;
    int rc = load_entry(paths, site, &entry);

    if (rc == 0)
        rc = add_byte(paths, '/');
    for (size_t i = 0; rc == 0 && entry.name[i]; i++)
        rc = add_byte(paths, entry.name[i]);
    return rc;
}

/*
 * The steps are met last first, so each is stored backwards, and the whole is turned round. A
 * circle of parents comes back to `mark`, which moves on whenever the depth has doubled.
 */
static int spell_directory(struct paths *paths, uint64_t dir)
{
    uint64_t mark = 0;

    paths->text.count = 0;
    for (uint64_t depth = 0; dir != FS_ROOT_INO; depth++) {
        size_t start = paths->text.count;
        struct inode_row row;
        struct site site;

        if (dir == mark)
            return -ENOENT;
        if ((depth & (depth - 1)) == 0)
            mark = dir;

        int rc = paths_load_inode(paths, dir, &row);

        if (rc || (rc = paths_find_directory(paths, dir, &row, &site)) != 0 ||
            (rc = add_step(paths, site)) != 0)
            return rc;
        reverse_from(paths, start);
        dir = site.dir;
    }
    reverse_from(paths, 0);
    return 0;
}

int paths_get(struct paths *paths, struct site site, const char **path)
{
    int rc = 0;

    *path = "/";
    if (site.dir == 0)
        return 0;
    if (site.dir != paths->dir) {
        rc = spell_directory(paths, site.dir);
        paths->dir = rc ? 0 : site.dir;
        paths->dir_length = paths->text.count;
    }
    paths->text.count = paths->dir_length;
    if (rc == 0)
        rc = add_step(paths, site);
    if (rc == 0)
        rc = add_byte(paths, '\0');
    *path = paths->text.items;
    return rc;
}
