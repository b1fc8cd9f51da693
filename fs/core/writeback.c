#include "fs/core/writeback.h"

#include "fs/core/row_space.h"
#include "fs/core/state.h"
#include "fs/core/tiny.h"
#include "util/macros.h"

#include <errno.h>
#include <stdlib.h>

#define QUERY_RANGES 64
#define BATCH_PIECES 64

int writeback_start(struct writeback *writeback, struct content *content, uint64_t offset,
                    uint64_t length, bool sync)
{
    uint64_t size = vmo_stream_size(content->vmo);
    uint64_t end = offset < size ? offset + min_u64(length, size - offset) : size;

    *writeback = (struct writeback){
        .content = content,
        .end = align_up(end, FS_PAGE_SIZE),
        .size = size,
    };
    writeback->offset = offset < end ? align_down(offset, FS_PAGE_SIZE) : writeback->end;
    space_trim_copies(content);
    if (writeback->offset == writeback->end)
        return 0;
    return vmo_collect_stores(content->vmo, writeback->offset, writeback->end - writeback->offset,
                              sync);
}

static struct piece piece_of(uint64_t offset, uint64_t end)
{
    return (struct piece){.extent = {.start = offset / FS_PAGE_SIZE, .end = end / FS_PAGE_SIZE}};
}

static struct piece *add_piece(struct writeback *writeback, uint64_t offset, uint64_t length)
{
    struct piece *piece = ARRAY_ADD(&writeback->pieces);

    if (piece)
        *piece = piece_of(offset, offset + length);
    return piece;
}

struct copy {
    struct vmo *vmo;
    uint64_t offset;
    uint64_t length;
    uint64_t valid; /* the bytes of it that lie within the file */
};

/* What follows the end of the file is stored as zeros, whatever a mapping or a later append did. */
static int copy_out(void *context, void *buffer)
{
    const struct copy *copy = context;
    int rc = vmo_writeback_copy(copy->vmo, buffer, copy->offset, copy->length);

    memset((uint8_t *)buffer + copy->valid, 0, copy->length - copy->valid);
    return rc;
}

static int append_chunk(struct writeback *writeback, struct journal_chunk_spec *spec)
{
    struct content *content = writeback->content;
    struct fs *fs = content->inode->fs;
    struct copy copy = {content->vmo, writeback->offset, spec->pages * FS_PAGE_SIZE, 0};
    struct piece *piece = add_piece(writeback, copy.offset, copy.length);
    int rc = piece ? vmo_writeback_begin(copy.vmo, copy.offset, copy.length, false) : -ENOMEM;

    if (rc)
        return rc;

    /* An append since the query did not dirty the last page anew, so the size is read again. */
    copy.valid = min_u64(copy.length, vmo_stream_size(copy.vmo) - copy.offset);
    writeback->size = max_u64(writeback->size, copy.offset + copy.valid);
    spec->tiny_bytes = 0;
    if (copy.offset == 0 && copy.valid <= JOURNAL_TINY_MAX && tiny_is_allowed(content))
        spec->tiny_bytes = (unsigned)copy.valid;

    rc = journal_append(fs->journal, spec, copy_out, &copy, &piece->chunk);
    if (rc)
        return rc;
    space_spend_copies(content, piece->extent.start, piece->extent.end);
    piece->extent.kind = EXTENT_DATA;
    piece->extent.chunk = journal_chunk_id(piece->chunk);
    *(writeback->to_swap ? &fs->counters.pages_swapped : &fs->counters.pages_flushed) +=
        spec->pages;
    writeback->offset += copy.length;
    return 0;
}

static int gather_data(struct writeback *writeback, uint64_t end, size_t limit)
{
    struct inode *inode = writeback->content->inode;
    struct journal_chunk_spec spec = {.owner = inode->ino};
    unsigned most = JOURNAL_CHUNK_PAGES;
    struct inode_row row;
    int rc = 0;

    inode_read(inode, &row);
    if (inode->fs->options.compress || (row.flags & FS_COMPRESS)) {
        spec.flags |= JOURNAL_COMPRESS;
        most = COMPRESSED_CHUNK_PAGES;
    }
    if (writeback->to_swap)
        spec.flags |= JOURNAL_SWAP;
    while (rc == 0 && writeback->offset < end && writeback->pieces.count < limit) {
        spec.first_page = writeback->offset / FS_PAGE_SIZE;
        spec.pages = (unsigned)min_u64(most, (end - writeback->offset) / FS_PAGE_SIZE);
        rc = append_chunk(writeback, &spec);
    }
    return rc;
}

static int gather_range(struct writeback *writeback, const struct vmo_range *range, size_t limit)
{
    writeback->offset = range->offset;
    if (!range->is_zero)
        return gather_data(writeback, range->offset + range->length, limit);
    writeback->offset += range->length;
    if (writeback->to_swap)
        return 0;
    if (!add_piece(writeback, range->offset, range->length))
        return -ENOMEM;
    return vmo_writeback_begin(writeback->content->vmo, range->offset, range->length, true);
}

int writeback_gather(struct writeback *writeback, size_t limit)
{
    while (writeback->offset < writeback->end && writeback->pieces.count < limit) {
        struct vmo_range ranges[QUERY_RANGES];
        size_t count;
        size_t done;
        int rc =
            vmo_query_dirty(writeback->content->vmo, writeback->offset,
                            writeback->end - writeback->offset, ranges, QUERY_RANGES, &count, NULL);

        if (rc)
            return rc;
        for (done = 0; done < count && writeback->pieces.count < limit; done++) {
            rc = gather_range(writeback, &ranges[done], limit);
            if (rc)
                return rc;
        }
        if (count < QUERY_RANGES && writeback->pieces.count < limit)
            writeback->offset = writeback->end;
    }
    return 0;
}

int writeback_apply(const struct writeback *writeback, const struct extent_map *map)
{
    int rc = 0;

    for (size_t i = 0; rc == 0 && i < writeback->pieces.count; i++) {
        const struct piece *piece = &writeback->pieces.items[i];
        const struct extent *extent = &piece->extent;

        /* Zeros leave alone what fallocate holds. */
        if (!piece->chunk)
            rc = extent_convert(map, extent->start, extent->end, EXTENT_DATA, EXTENT_HOLE);
        else if ((rc = journal_adopt(map->update, piece->chunk)) == 0)
            rc = extent_replace(map, extent);
    }
    return rc;
}

void writeback_release(struct writeback *writeback)
{
    for (size_t i = 0; i < writeback->pieces.count; i++) {
        if (writeback->pieces.items[i].chunk)
            journal_chunk_put(writeback->content->inode->fs->journal,
                              writeback->pieces.items[i].chunk);
    }
    free(writeback->pieces.items);
    memset(&writeback->pieces, 0, sizeof(writeback->pieces));
}

/* Piece by piece: between them may lie zeros that a failed commit left AwaitingClean. */
static void end_pieces(struct content *content, const struct piece *pieces, size_t count)
{
    pool_balance(content->inode->fs);
    for (size_t i = 0; i < count; i++)
        vmo_writeback_end(content->vmo, pieces[i].extent.start * FS_PAGE_SIZE,
                          extent_pages(&pieces[i].extent) * FS_PAGE_SIZE);
    pool_balance(content->inode->fs);
}

void writeback_end(struct content *content, uint64_t offset, uint64_t end)
{
    struct piece whole = piece_of(offset, end);

    if (offset < end)
        end_pieces(content, &whole, 1);
}

/* The size follows the data, so that a crash never shows zeros where an append was lost. */
static int publish(struct update *update, void *context)
{
    const struct writeback *writeback = context;
    struct content *content = writeback->content;
    struct extent_map map;
    int rc = update_edit_extents(update, writeback->to_swap ? content->swap : content->inode, &map);

    if (rc)
        return rc;
    update->promised = true;
    map.row->size = max_u64(map.row->size, min_u64(writeback->size, writeback->offset));
    return writeback_apply(writeback, &map);
}

bool writeback_has_news(const struct writeback *writeback)
{
    struct inode_row row;

    return writeback->pieces.count ||
           (!writeback->to_swap &&
            (inode_read_current(writeback->content->inode, &row) || row.size < writeback->size));
}

static int write_batch(struct writeback *writeback, bool clean)
{
    struct content *content = writeback->content;
    int rc = writeback_gather(writeback, BATCH_PIECES);

    if (rc == 0 && writeback_has_news(writeback)) {
        pthread_rwlock_wrlock(&content->map);
        rc = update_try(content->inode->fs, JOURNAL_REPLACE, publish, writeback);
        pthread_rwlock_unlock(&content->map);
    }
    for (size_t i = 0; rc == 0 && writeback->to_swap && i < writeback->pieces.count; i++) {
        const struct extent *run = &writeback->pieces.items[i].extent;

        space_reserve_swapped(content, run->start, run->end);
    }
    if (rc == 0 && clean && writeback->pieces.count)
        end_pieces(content, writeback->pieces.items, writeback->pieces.count);
    writeback_release(writeback);
    return rc;
}

static int write_batches(struct writeback *writeback, bool clean)
{
    int rc;

    writeback->content->unflushed = 0;
    do
        rc = write_batch(writeback, clean);
    while (rc == 0 && writeback->offset < writeback->end);
    return rc;
}

int writeback_file(struct content *content)
{
    struct writeback writeback;
    int rc = writeback_start(&writeback, content, 0, UINT64_MAX, false);

    return rc ? rc : write_batches(&writeback, true);
}

int writeback_file_for_sync(struct content *content, uint64_t *end)
{
    struct writeback writeback;
    int rc = writeback_start(&writeback, content, 0, UINT64_MAX, true);

    *end = writeback.end;
    return rc ? rc : write_batches(&writeback, false);
}

int writeback_swap(struct content *content)
{
    struct writeback writeback;
    int rc = writeback_start(&writeback, content, 0, UINT64_MAX, false);

    writeback.to_swap = true;
    return rc ? rc : write_batches(&writeback, true);
}

bool writeback_lock_settled(struct content *content)
{
    if (content_lock_writeback(content))
        return false;
    if (content->transactional)
        return !content_is_uncommitted(content);
    return writeback_file(content) == 0;
}
