#include "fs/names/tally.h"

#include <errno.h>
#include <string.h>

/*
 * From the index, where it changes together with the rows. The cached row follows a moment later.
 */
static int read_inode(const struct scene *scene, uint64_t ino, uint8_t value[INODE_ROW_SIZE],
                      struct inode_row *inode)
{
    struct journal_row row = {.capacity = INODE_ROW_SIZE};

    row.value = value;
    key_file(&row.key, ino, ROW_INODE);

    int rc = scene_get(scene, NULL, &row);

    if (rc)
        return rc == -ENOENT ? -ESTALE : rc;
    return inode_row_decode(&row, inode);
}

static int count_row(void *context, const struct journal_row *row)
{
    uint64_t *count = context;

    (void)row;
    ++*count;
    return 0;
}

int tally_rows(struct fs *fs, uint64_t ino, enum row_type type)
{
    uint8_t before[INODE_ROW_SIZE];
    uint8_t after[INODE_ROW_SIZE];
    struct inode_row inode;
    struct journal_key key;
    uint64_t count = 0;
    struct scene scene;
    int rc = inode_find_scene(fs, ino, &scene);

    key_file(&key, ino, type);
    if (rc == 0)
        rc = read_inode(&scene, ino, before, &inode);
    if (rc == 0)
        rc = scene_scan(&scene, &key, KEY_TYPE_PREFIX, count_row, &count);
    if (rc == 0)
        rc = read_inode(&scene, ino, after, &inode);
    if (rc || inode.links == 0 || memcmp(before, after, sizeof(after)) != 0)
        return rc;
    return count < (type == ROW_XATTR ? inode.xattrs : inode.size) ? -EBADMSG : 0;
}
