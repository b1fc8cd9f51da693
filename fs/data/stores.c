#include "fs/data/stores.h"

#include "fs/core/writeback.h"
#include "fs/data/file.h"
#include "pager/mapping.h"
#include "util/macros.h"

#include <fcntl.h>

/* NULL unless a mapping may be storing to the file. The open keeps it from being deleted. */
static struct fs_file *open_if_mapped(struct fs *fs, uint64_t ino)
{
    struct inode *inode = inode_find(fs, ino);
    struct content *content = inode ? content_of(inode) : NULL;
    struct fs_file *file = NULL;

    if (content && content->mappers && fs_file_open(fs, ino, O_RDONLY | O_NOATIME, 0, &file))
        file = NULL;
    inode_put(inode);
    return file;
}

/*
 * A store to a page that is dirty already shows nowhere, so the pages are cleaned where
 * they can be.
 */
void stores_settle_times(struct fs *fs, uint64_t ino)
{
    struct fs_file *file = open_if_mapped(fs, ino);

    if (!file)
        return;
    if (!writeback_lock_settled(file->content))
        vmo_collect_stores(file->content->vmo, 0, vmo_stream_size(file->vmo), false);
    pthread_mutex_unlock(&file->content->writeback);
    fs_file_close(file);
}

/* Pages that a client holds are reserved, and are untrapped too. */
static bool may_have_untrapped_stores(struct content *content)
{
    struct vmo_mapping_stats mappings = {0};

    vmo_get_mapping_stats(content->vmo, &mappings);
    return mappings.untrapped || mappings.reserved_pages;
}

/* The caller holds `writeback`. */
static int search_holes(struct content *content)
{
    uint64_t end = divide_up(vmo_stream_size(content->vmo), FS_PAGE_SIZE);
    struct extent_map map;
    struct inode_row row;
    struct extent extent;
    int rc = 0;

    content_read_extents(content->inode, &row, &map);
    for (uint64_t page = 0; rc == 0 && page < end; page = extent.end) {
        rc = extent_next(&map, page, end, &extent);
        if (rc == 0 && extent.kind == EXTENT_HOLE)
            rc = vmo_collect_stores(content->vmo, page * FS_PAGE_SIZE,
                                    (extent.end - page) * FS_PAGE_SIZE, false);
    }
    return rc;
}

int fs_search_holes(struct fs *fs, uint64_t ino)
{
    struct fs_file *file = open_if_mapped(fs, ino);
    int rc = 0;

    if (!file)
        return 0;
    if (may_have_untrapped_stores(file->content)) {
        pthread_mutex_lock(&file->content->writeback);
        rc = search_holes(file->content);
        pthread_mutex_unlock(&file->content->writeback);
    }
    fs_file_close(file);
    return rc;
}
