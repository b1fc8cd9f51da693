#include "fs/core/swap.h"

#include "fs/core/orphan.h"
#include "fs/core/writeback.h"

static int create_swap(struct update *update, void *context)
{
    struct inode_row *row;
    int rc = update_create(update, context, &row);

    if (rc == 0) {
        row->mode = S_IFREG;
        row->flags = INODE_SWAP;
    }
    return rc;
}

int swap_out(struct content *content)
{
    struct fs *fs = content->inode->fs;
    struct inode *swap = NULL;
    uint64_t ino;
    int rc;

    if (!content_is_uncommitted(content))
        return 0;
    if (!content->swap) {
        rc = update_try(fs, JOURNAL_REPLACE, create_swap, &ino);
        if (rc || (rc = inode_get(fs, ino, &swap)) != 0)
            return rc;
        swap->scene.fleeting = true;
        content->swap_saves = 0;
        pthread_rwlock_wrlock(&content->map);
        content->swap = swap;
        pthread_rwlock_unlock(&content->map);
    }
    return writeback_swap(content);
}

int swap_in(struct update *update, struct content *content, uint64_t first, uint64_t end)
{
    struct extent_map swap;
    struct extent_map file;
    struct extent extent;
    int rc;

    if (!content->swap)
        return 0;
    rc = update_edit_extents(update, content->swap, &swap);
    if (rc == 0)
        rc = update_edit_extents(update, content->inode, &file);
    for (uint64_t page = first; rc == 0 && page < end; page = extent.end) {
        rc = extent_next(&swap, page, end, &extent);
        if (rc || extent.kind != EXTENT_DATA)
            continue;
        rc = extent_share(&file, &extent);
        if (rc == 0)
            rc = journal_unswap(update->journal, extent.chunk, file.ino);
    }
    return rc ? rc : extent_punch(&swap, first, end);
}

struct swap_range {
    struct inode *swap;
    uint64_t first;
    uint64_t end;
};

static int punch_swap(struct update *update, void *context)
{
    const struct swap_range *range = context;
    struct extent_map map;
    int rc = update_edit_extents(update, range->swap, &map);

    return rc ? rc : extent_punch(&map, range->first, range->end);
}

int swap_punch(struct content *content, uint64_t first, uint64_t end)
{
    struct swap_range range = {content->swap, first, end};

    return range.swap ? update_try(content->inode->fs, JOURNAL_SPLIT, punch_swap, &range) : 0;
}

void swap_drop(struct inode *swap)
{
    if (swap)
        orphan_forget(swap);
    inode_put(swap);
}
