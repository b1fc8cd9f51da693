/* The inodes that a stream deals in: those that have a name (H5). As thread-safe as a scene. */
#ifndef FS_TRANSFER_LINKED_H
#define FS_TRANSFER_LINKED_H

#include "fs/history/scene.h"

/* -ENOENT if the scene lacks the inode, or it has no links. `update` may be NULL. */
int linked_inode(const struct scene *scene, struct journal_update *update, uint64_t ino,
                 struct inode_row *inode);

int linked_store(const struct scene *tip, struct journal_update *update, uint64_t ino,
                 const struct inode_row *inode);

#endif
