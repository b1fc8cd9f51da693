#include "fs/inspect/names.h"

#include "fs/inspect/walk.h"

#include <stdlib.h>
#include <string.h>
#include <uthash.h>

#define NAMES_MAX 16384

struct name {
    uint64_t ino;
    char *path;
    uint64_t round; /* when it was last checked */
    bool missing;   /* the next search looks for it */
    UT_hash_handle hash;
};

static struct name *find(struct names *names, uint64_t ino)
{
    struct name *name;

    HASH_FIND(hash, names->table, &ino, sizeof(ino), name);
    return name;
}

static struct name *add(struct names *names, uint64_t ino)
{
    struct name *name = calloc(1, sizeof(*name));

    if (!name)
        return NULL;
    name->ino = ino;
    HASH_ADD(hash, names->table, ino, sizeof(name->ino), name);
    if (name->hash.tbl)
        return name;
    free(name);
    return NULL;
}

void names_clear(struct names *names)
{
    struct name *name = names->table;

    HASH_CLEAR(hash, names->table);
    while (name) {
        struct name *next = name->hash.next;

        free(name->path);
        free(name);
        name = next;
    }
}

void names_begin(struct names *names)
{
    if (HASH_CNT(hash, names->table) > NAMES_MAX)
        names_clear(names);
    names->round++;
    names->missing = 0;
}

static bool needs_search(struct names *names, const struct name *name)
{
    struct stat attr;
    uint64_t ino;

    if (name->path && walk_resolve(names->fs, names->top, name->path, &ino) == 0 &&
        ino == name->ino)
        return false;
    return fs_getattr(names->fs, name->ino, &attr) == 0 && attr.st_nlink > 0;
}

void names_want(struct names *names, uint64_t ino)
{
    struct name *name = find(names, ino) ?: add(names, ino);

    if (!name || name->round == names->round)
        return;
    name->round = names->round;
    name->missing = needs_search(names, name);
    names->missing += name->missing;
}

static int match_entry(void *context, const struct walk_entry *entry)
{
    struct names *names = context;
    struct name *name = find(names, entry->ino);

    if (!name || !name->missing || name->round != names->round)
        return 0;
    free(name->path);
    name->path = strdup(entry->path);
    name->missing = false;
    return --names->missing == 0;
}

void names_search(struct names *names)
{
    if (names->missing > 0)
        walk_tree(names->fs, names->top, match_entry, names);
}

const char *names_get(struct names *names, uint64_t ino)
{
    const struct name *name = find(names, ino);

    return name ? name->path : NULL;
}
