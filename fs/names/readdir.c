/* Listing a directory. An entry's offset is its cookie, which no later change disturbs. */
#include "fs/names/shelf.h"
#include "fs/names/tally.h"
#include "util/macros.h"

#include <errno.h>

struct listing {
    uint64_t dir;
    fs_entry_visitor *visit;
    void *context;
    uint64_t count;
};

static int visit_row(void *context, const struct journal_row *row)
{
    struct listing *listing = context;
    struct entry_row stored;
    int rc = entry_row_decode(row, &stored);

    if (rc)
        return rc;

    struct fs_entry entry = {stored.name, ino_beside(listing->dir, stored.ino), stored.type,
                             stored.cookie};

    listing->count++;
    return listing->visit(listing->context, &entry);
}

static int list_dots(uint64_t dir, uint64_t parent, uint64_t offset, const struct listing *listing)
{
    const struct fs_entry dots[] = {
        {".", dir, S_IFDIR, 1},
        {"..", parent, S_IFDIR, 2},
    };
    int rc = 0;

    for (uint64_t i = offset; i < ARRAY_COUNT(dots) && rc == 0; i++)
        rc = listing->visit(listing->context, &dots[i]);
    return rc;
}

static int list(struct inode *dir, uint64_t offset, struct listing *listing)
{
    struct journal_key from;
    struct inode_row row;

    inode_read(dir, &row);
    if (!S_ISDIR(row.mode))
        return -ENOTDIR;
    if (offset >= INT64_MAX)
        return 0;

    int rc = list_dots(dir->ino, shelf_parent(dir->ino, &row), offset, listing);

    if (rc == 0 && shelf_has(dir->ino))
        return shelf_list(dir->fs, dir->ino, offset, listing->visit, listing->context);
    key_numbered(&from, dir->ino, ROW_ORDER, offset + 1);
    if (rc == 0)
        rc = scene_scan(&dir->scene, &from, KEY_TYPE_PREFIX, visit_row, listing);
    if (rc)
        return rc;

    /* A listing made in pieces ends with an empty one, so it pays for the tally once. */
    bool in_doubt = offset < FIRST_COOKIE ? listing->count < row.size : listing->count == 0;

    return in_doubt ? tally_rows(dir->fs, dir->ino, ROW_ORDER) : 0;
}

int fs_readdir(struct fs *fs, uint64_t dir, uint64_t offset, fs_entry_visitor *visit, void *context)
{
    struct listing listing = {.dir = dir, .visit = visit, .context = context};
    struct inode *inode;
    int rc = inode_get(fs, dir, &inode);

    if (rc)
        return rc;
    rc = list(inode, offset, &listing);
    if (rc >= 0)
        inode_accessed(inode);
    inode_put(inode);
    return rc < 0 ? rc : 0;
}
