#include "fs/core/content.h"

#include "fs/core/row_space.h"
#include "fs/core/state.h"
#include "util/fair_lock.h"
#include "util/macros.h"

#include <errno.h>
#include <stdlib.h>

static bool is_flagged_locked(const struct inode *inode)
{
    return (inode->row.flags & FS_ATOMIC) && ino_is_live(inode->ino);
}

static int create_locked(struct inode *inode)
{
    struct content *content = calloc(1, sizeof(*content));
    int rc;

    if (!content)
        return -ENOMEM;
    rc = vmo_create(inode->fs->pager, VMO_UNBOUNDED | VMO_TRAP_DIRTY, inode->ino, inode->row.size,
                    &content->vmo);
    if (rc) {
        free(content);
        return rc;
    }
    content->inode = inode;
    content->cut = NO_CUT;
    content->transactional = is_flagged_locked(inode);
    fair_rwlock_init(&content->change);
    pthread_mutex_init(&content->writeback, NULL);
    fair_rwlock_init(&content->map);
    inode->content = content;
    return 0;
}

int content_open(struct inode *inode, struct vmo **child)
{
    int rc = 0;

    pthread_mutex_lock(&inode->lock);
    if (inode->deleted)
        rc = -ESTALE;
    else if (!S_ISREG(inode->row.mode))
        rc = S_ISDIR(inode->row.mode) ? -EISDIR : -EINVAL;
    else if (!inode->content)
        rc = create_locked(inode);
    if (rc == 0)
        rc = vmo_create_child(inode->content->vmo, VMO_CHILD_REFERENCE, 0, 0, child);
    pthread_mutex_unlock(&inode->lock);
    return rc;
}

struct content *content_of(struct inode *inode)
{
    return inode->content;
}

void content_free(struct content *content)
{
    space_release_splits(content);
    space_release_copies(content, UINT64_MAX);
    vmo_detach(content->vmo);
    vmo_close(content->vmo);
    pthread_rwlock_destroy(&content->map);
    pthread_mutex_destroy(&content->writeback);
    pthread_rwlock_destroy(&content->change);
    free(content);
}

bool content_is_uncommitted(struct content *content)
{
    return content->transactional && (content->changed || content->mappers);
}

bool fs_is_transactional(struct fs *fs, uint64_t ino)
{
    struct inode *inode;

    if (inode_get(fs, ino, &inode))
        return false;
    pthread_mutex_lock(&inode->lock);

    bool transactional =
        is_flagged_locked(inode) || (inode->content && inode->content->transactional);

    pthread_mutex_unlock(&inode->lock);
    inode_put(inode);
    return transactional;
}

int content_drop_pages(struct content *content, uint64_t first, uint64_t end)
{
    return vmo_discard(content->vmo, first * FS_PAGE_SIZE, (end - first) * FS_PAGE_SIZE);
}

void content_notice_stores(struct content *content)
{
    if (content->mappers && vmo_take_modified(content->vmo))
        inode_written(content->inode);
}

void content_read_extents(struct inode *inode, struct inode_row *row, struct extent_map *map)
{
    inode_read(inode, row);
    *map = (struct extent_map){&inode->scene, NULL, inode->ino, row};
}

int content_apply_cut(struct content *content)
{
    struct inode_row row;
    int rc = 0;

    if (content->cut == NO_CUT)
        return 0;
    pthread_rwlock_wrlock(&content->map);
    inode_read(content->inode, &row);
    if (row.size > content->cut || row.extent_end > divide_up(content->cut, FS_PAGE_SIZE))
        rc = orphan_truncate(content->inode, content->cut);
    if (rc == 0)
        content->cut = NO_CUT;
    pthread_rwlock_unlock(&content->map);
    return rc;
}

int content_lock_writeback(struct content *content)
{
    pthread_mutex_lock(&content->writeback);
    return content->transactional ? 0 : content_apply_cut(content);
}
