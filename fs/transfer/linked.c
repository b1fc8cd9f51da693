#include "fs/transfer/linked.h"

int linked_inode(const struct scene *scene, struct journal_update *update, uint64_t ino,
                 struct inode_row *inode)
{
    uint8_t value[INODE_ROW_SIZE];
    struct journal_row row = {.value = value, .capacity = sizeof(value)};

    key_file(&row.key, ino, ROW_INODE);

    int rc = scene_get(scene, update, &row);

    if (rc == 0)
        rc = inode_row_decode(&row, inode);
    return rc == 0 && inode->links == 0 ? -ENOENT : rc;
}

int linked_store(const struct scene *tip, struct journal_update *update, uint64_t ino,
                 const struct inode_row *inode)
{
    uint8_t value[INODE_ROW_SIZE];
    struct journal_key key;

    key_file(&key, ino, ROW_INODE);
    inode_row_encode(inode, value);
    return scene_put(tip, update, &key, value, sizeof(value));
}
