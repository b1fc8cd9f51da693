/* The records that change a file's extents. */
#include "fs/core/state.h"
#include "fs/core/update.h"
#include "fs/core/writeback.h"
#include "fs/transfer/applier.h"
#include "fs/transfer/linked.h"

/* One update's part of a record: from `page` to `stop`, which the update sets. */
struct step {
    struct applier *applier;
    const struct record *record;
    uint64_t page;
    uint64_t end; /* of the record */
    uint64_t stop;
    struct journal_chunk *chunk; /* of a WRITE, which sets `stop` beforehand */
};

static int open_source(struct step *step, struct extent_map *map)
{
    const struct arrival *arrival = step->applier->arrival;
    const struct source *source = &step->record->range.source;
    uint64_t source_end = source->page + step->record->range.count;

    if (source->in_base && !arrival->base.history)
        return applier_object(step->applier, "shares pages of a base, and the stream has none");
    if (!source->in_base &&
        (source->ino > step->applier->ino ||
         (source->ino == step->applier->ino && source_end > step->record->range.start)))
        return applier_object(step->applier, "shares pages that are yet to come");
    map->scene = source->in_base ? &arrival->base : &arrival->tip;
    map->ino = source->ino;

    int rc = linked_inode(map->scene, map->update, map->ino, map->row);

    return rc == -ENOENT ? applier_object(step->applier, "shares pages of no file") : rc;
}

static int share_extent(struct step *step, const struct extent_map *to)
{
    const struct record_range *range = &step->record->range;
    uint64_t page = range->source.page + (step->page - range->start);
    struct extent_map from = {.update = to->update, .row = &(struct inode_row){0}};
    struct extent extent;
    int rc = open_source(step, &from);

    if (rc == 0)
        rc = extent_next(&from, page, range->source.page + range->count, &extent);
    if (rc)
        return rc;
    if (extent.kind != EXTENT_DATA)
        return applier_object(step->applier, "shares pages that hold no data");
    step->stop = step->page + extent_pages(&extent);
    extent.start = step->page;
    extent.end = step->stop;
    if (step->stop == step->end && range->tail && (!extent.tail || range->tail < extent.tail))
        extent.tail = range->tail;
    return extent_share(to, &extent);
}

static int adopt_chunk(const struct step *step, const struct extent_map *map)
{
    struct extent extent = {step->page, step->stop, EXTENT_DATA,
                            .chunk = journal_chunk_id(step->chunk)};
    int rc = journal_adopt(map->update, step->chunk);

    return rc ? rc : extent_replace(map, &extent);
}

static int change_extents(struct step *step, const struct extent_map *map)
{
    if (step->record->type == RECORD_WRITE)
        return adopt_chunk(step, map);
    if (step->record->type == RECORD_SHARE)
        return share_extent(step, map);

    int rc = extent_step(map, step->page, step->end, &step->stop);

    if (rc)
        return rc;
    if (step->record->type == RECORD_HOLE)
        return extent_punch(map, step->page, step->stop);
    return extent_replace(map, &(struct extent){step->page, step->stop, .kind = EXTENT_HELD});
}

static int take_step(struct update *update, void *context)
{
    struct step *step = context;
    struct inode_row row;
    struct extent_map map = {&step->applier->arrival->tip, update->journal, step->applier->ino,
                             &row};
    int rc = linked_inode(map.scene, map.update, map.ino, &row);

    if (rc == 0)
        rc = change_extents(step, &map);
    return rc ? rc : linked_store(map.scene, map.update, map.ino, &row);
}

static int copy_pages(void *context, void *buffer)
{
    const struct step *step = context;
    const struct record *record = step->record;
    uint64_t wanted = (step->stop - step->page) * FS_PAGE_SIZE;
    uint64_t offset = min_u64((step->page - record->range.start) * FS_PAGE_SIZE, record->length);
    uint64_t given = min_u64(wanted, record->length - offset);

    memcpy(buffer, record->data + offset, given);
    memset((uint8_t *)buffer + given, 0, wanted - given);
    return 0;
}

static int try_writing(struct step *step)
{
    const struct arrival *arrival = step->applier->arrival;
    enum storage storage = step->record->range.storage;
    struct fs *fs = arrival->fs;
    bool compress = storage == STORAGE_COMPRESSED || fs->options.compress;
    struct journal_chunk_spec spec = {
        .owner = arrival_owner(arrival, step->applier->ino),
        .first_page = step->page,
        .pages = (unsigned)min_u64(step->end - step->page,
                                   compress ? COMPRESSED_CHUNK_PAGES : JOURNAL_CHUNK_PAGES),
        .flags = compress ? JOURNAL_COMPRESS : 0,
        .tiny_bytes = storage == STORAGE_TINY ? (unsigned)step->record->length : 0,
    };
    int rc = journal_reserve(fs->journal, JOURNAL_NEW, spec.pages);

    if (rc)
        return rc;
    step->stop = step->page + spec.pages;
    rc = journal_append(fs->journal, &spec, copy_pages, step, &step->chunk);
    if (rc == 0) {
        rc = update_try(fs, JOURNAL_NEW, take_step, step);
        journal_chunk_put(fs->journal, step->chunk);
    }
    journal_release(fs->journal, spec.pages);
    return rc;
}

static int write_step(struct step *step)
{
    int rc = try_writing(step);

    if (rc != -ENOSPC)
        return rc;
    space_gather(step->applier->arrival->fs);
    return try_writing(step);
}

int apply_pages(struct applier *applier, const struct record *record)
{
    const struct record_range *range = &record->range;
    struct step step = {applier, record, .page = range->start, .end = range->start + range->count};

    for (; step.page < step.end; step.page = step.stop) {
        int rc = record->type == RECORD_WRITE
                     ? write_step(&step)
                     : update_run(applier->arrival->fs, JOURNAL_NEW, take_step, &step);

        if (rc)
            return rc;
    }
    if (record->type == RECORD_WRITE)
        applier->pages_written += range->count;
    if (record->type == RECORD_SHARE)
        applier->pages_shared += range->count;
    return 0;
}
