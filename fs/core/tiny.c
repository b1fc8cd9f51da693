#include "fs/core/tiny.h"

#include "fs/core/state.h"
#include "fs/core/update.h"
#include "journal/inspect.h"

static bool find_tiny(struct content *content, struct extent *extent)
{
    struct journal_chunk_info chunk;
    struct extent_map map;
    struct inode_row row;

    content_read_extents(content->inode, &row, &map);
    return extent_next(&map, 0, 1, extent) == 0 && extent->kind == EXTENT_DATA &&
           journal_get_chunk(extent_journal(&map), extent->chunk, &chunk) == 0 && chunk.tiny_bytes;
}

bool tiny_is_first_page(struct content *content)
{
    return find_tiny(content, &(struct extent){0});
}

bool tiny_is_allowed(struct content *content)
{
    struct inode_row row;

    inode_read(content->inode, &row);
    return row.pages == 0 || (row.pages == 1 && tiny_is_first_page(content));
}

struct enlarging {
    struct content *content;
    struct extent extent;
    struct journal_chunk *chunk;
    alignas(FS_PAGE_SIZE) uint8_t page[FS_PAGE_SIZE];
};

static int copy_page(void *context, void *buffer)
{
    memcpy(buffer, ((const struct enlarging *)context)->page, FS_PAGE_SIZE);
    return 0;
}

static int replace_page(struct update *update, void *context)
{
    struct enlarging *enlarging = context;
    struct extent_map map;
    int rc = update_edit_extents(update, enlarging->content->inode, &map);

    update->promised = true;
    if (rc == 0)
        rc = journal_adopt(map.update, enlarging->chunk);
    return rc ? rc : extent_replace(&map, &enlarging->extent);
}

/* The bytes stay the same, so the VMO need not know. */
static int move_to_block(struct enlarging *enlarging)
{
    struct content *content = enlarging->content;
    struct fs *fs = content->inode->fs;
    struct journal_chunk_spec spec = {.owner = content->inode->ino, .pages = 1};
    struct journal_read read = {
        .chunk = enlarging->extent.chunk, .count = 1, .pages = (void *[]){enlarging->page}};
    int rc = journal_read(fs->journal, &read, 1);

    if (rc == 0)
        rc = journal_append(fs->journal, &spec, copy_page, enlarging, &enlarging->chunk);
    if (rc)
        return rc;
    enlarging->extent.chunk = journal_chunk_id(enlarging->chunk);
    pthread_rwlock_wrlock(&content->map);
    rc = update_try(fs, JOURNAL_REPLACE, replace_page, enlarging);
    pthread_rwlock_unlock(&content->map);
    journal_chunk_put(fs->journal, enlarging->chunk);
    return rc;
}

int tiny_enlarge(struct content *content)
{
    struct journal *journal = content->inode->fs->journal;
    struct enlarging enlarging = {.content = content};
    int rc;

    if (!find_tiny(content, &enlarging.extent))
        return 0;
    rc = journal_reserve(journal, JOURNAL_NEW, 1);
    if (rc)
        return rc;
    rc = move_to_block(&enlarging);
    journal_release(journal, 1);
    return rc;
}
