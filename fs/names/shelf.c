#include "fs/names/shelf.h"

#include "fs/core/state.h"

#include <errno.h>

static uint64_t root_of(const struct snapshot *snapshot)
{
    return (uint64_t)snapshot_number(snapshot->serial) << INO_BITS | FS_ROOT_INO;
}

int shelf_find(struct fs *fs, uint64_t dir, const char *name, uint64_t *ino)
{
    struct snapshot snapshot;

    if (dir == SHELF_INO && history_find_name(&fs->history, name, &snapshot) == 0)
        *ino = root_of(&snapshot);
    else if (dir == SHELF_TOP_INO && strcmp(name, SHELF_INNER_NAME) == 0)
        *ino = SHELF_INO;
    else if (dir == FS_ROOT_INO && strcmp(name, SHELF_NAME) == 0 &&
             history_next(&fs->history, 0, &snapshot) == 0)
        *ino = SHELF_TOP_INO;
    else
        return -ENOENT;
    return 0;
}

/* A snapshot's offset follows its serial. */
int shelf_list(struct fs *fs, uint64_t dir, uint64_t offset, fs_entry_visitor *visit, void *context)
{
    struct snapshot snapshot = {.serial = offset - min_u64(offset, FIRST_COOKIE)};
    int rc = 0;

    if (dir == SHELF_TOP_INO && offset < FIRST_COOKIE)
        return visit(context,
                     &(struct fs_entry){SHELF_INNER_NAME, SHELF_INO, S_IFDIR, FIRST_COOKIE});
    while (rc == 0 && dir == SHELF_INO &&
           history_next(&fs->history, snapshot.serial, &snapshot) == 0)
        rc = visit(context, &(struct fs_entry){snapshot.name, root_of(&snapshot), S_IFDIR,
                                               FIRST_COOKIE + snapshot.serial});
    return rc;
}

uint64_t shelf_parent(uint64_t dir, const struct inode_row *row)
{
    if (dir == FS_ROOT_INO || dir == SHELF_TOP_INO)
        return FS_ROOT_INO;
    if (dir == SHELF_INO)
        return SHELF_TOP_INO;
    return ino_own(dir) == FS_ROOT_INO ? SHELF_INO : ino_beside(dir, row->parent);
}
