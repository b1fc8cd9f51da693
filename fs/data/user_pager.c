#include "fs/data/user_pager.h"

#include "fs/core/content.h"
#include "fs/core/state.h"
#include "fs/data/page_in.h"
#include "util/macros.h"

#include <errno.h>

#define RECYCLE_SIZE (8 * MIB) /* of pages that the kernel's cache holds too */

static void refuse(struct content *content, uint64_t offset, uint64_t length, int error)
{
    vmo_op_fail(content->vmo, offset, length, error == -ENOSPC ? -ENOSPC : -EIO);
}

/* Pooled stores raise no request, so a mapping that is being filled shows only by its READs. */
static void serve_read(struct content *content, uint64_t offset, uint64_t length)
{
    page_in(content, offset, length);
    if (content->mappers && !content->inode->fs->options.journal.manual)
        flush_behind(content, offset, length);
}

/*
 * Grants what could be reserved and refuses the rest. The writer then stores the granted part and
 * asks again, so a refusal is final only at the page that it needs next.
 */
static void serve_dirty(struct content *content, uint64_t offset, uint64_t length)
{
    int64_t reserved = space_reserve_dirty(content, offset / FS_PAGE_SIZE, length / FS_PAGE_SIZE);
    uint64_t charged = 0;
    uint64_t granted;
    int rc;

    if (reserved < 0) {
        refuse(content, offset, length, (int)reserved);
        return;
    }
    granted = (uint64_t)reserved * FS_PAGE_SIZE;
    rc = vmo_op_dirty(content->vmo, offset, granted, &charged);
    journal_release(content->inode->fs->journal, (uint64_t)reserved - charged);
    if (rc == -ENOENT) /* evicted meanwhile: the writer starts over */
        return;
    if (rc)
        refuse(content, offset, length, rc);
    else if (granted < length)
        refuse(content, offset + granted, length - granted, -ENOSPC);
}

/* Every page of a copy-on-write file needs new space, so one answer serves the whole VMO. */
static void serve_dirty_mode(struct content *content, uint64_t offset, uint64_t length)
{
    int rc = vmo_set_dirty_mode(content->vmo, 0, PAGER_MAX_SIZE, VMO_POOLED);

    if (rc)
        refuse(content, offset, length, rc);
}

static void serve(struct content *content, const struct pager_request *request)
{
    switch (request->command) {
    case PAGER_READ:
        serve_read(content, request->offset, request->length);
        break;
    case PAGER_DIRTY:
        serve_dirty(content, request->offset, request->length);
        break;
    case PAGER_DIRTY_MODE:
        serve_dirty_mode(content, request->offset, request->length);
        break;
    case PAGER_WRITEBACK:
        flush_press(content);
        break;
    case PAGER_NO_CLONES:
        orphan_review(content->inode);
        break;
    default:
        break;
    }
}

/* An inode that has left the cache has nothing dirty (C4), and nobody waits on its VMO. */
static void handle_request(void *context, const struct pager_request *request)
{
    struct inode *inode;
    struct content *content;

    /* It comes while the inode is being freed, perhaps with the whole cache: look nothing up. */
    if (request->command == PAGER_COMPLETE)
        return;
    inode = inode_find(context, request->key);
    content = inode ? content_of(inode) : NULL;
    if (content)
        serve(content, request);
    inode_put(inode);
}

static void release_pages(void *context, uint64_t pages)
{
    journal_release(fs_journal(context), pages);
}

int user_pager_create(struct fs *fs)
{
    struct pager_config config = {
        .cache_size = fs->options.cache_size,
        .context = fs,
        .handler = handle_request,
        .release = release_pages,
        .recycle_size = RECYCLE_SIZE,
    };

    return pager_create(&config, &fs->pager);
}
