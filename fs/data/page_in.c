#include "fs/data/page_in.h"

#include "fs/core/state.h"
#include "util/clock.h"
#include "util/log.h"
#include "util/macros.h"

#include <errno.h>
#include <inttypes.h>

#define READS_MAX 32 /* extents in one call to the journal */
#define LOG_INTERVAL (60 * SECOND)

struct load {
    struct vmo_fill *fill;
    uint64_t first; /* the file's page at index 0 */
    int error;      /* of the pages that are skipped */

    /* Reads that are planned, and where in the fill each starts. */
    struct journal_read reads[READS_MAX];
    size_t index[READS_MAX];
    unsigned tail[READS_MAX];
    size_t count;

    void *wanted[PAGER_BATCH_PAGES]; /* the buffers that no extent has filled yet */
};

static void skip_page(struct load *load, size_t index, int error)
{
    if (!load->wanted[index])
        return;
    load->wanted[index] = NULL;
    load->fill->skip[index] = true;
    load->error = error;
}

static void finish_read(struct load *load, size_t which, int error)
{
    const struct journal_read *read = &load->reads[which];
    size_t index = load->index[which];
    unsigned tail = load->tail[which];
    uint8_t *last = load->wanted[index + read->count - 1];
    bool told_apart = error == 0 || error == -EBADMSG || error == -EIO;

    if (tail && last)
        memset(last + tail, 0, FS_PAGE_SIZE - tail);
    for (unsigned i = 0; i < read->count; i++) {
        if (!told_apart || (read->bad >> i & 1))
            skip_page(load, index + i, error);
        load->wanted[index + i] = NULL;
    }
}

static void run_reads(struct load *load, struct journal *journal)
{
    int rc = load->count ? journal_read(journal, load->reads, load->count) : 0;

    for (size_t i = 0; i < load->count; i++)
        finish_read(load, i, rc);
    load->count = 0;
}

static void plan_read(struct load *load, const struct extent *extent, uint64_t cut)
{
    size_t index = extent->start - load->first;
    unsigned tail = extent->tail;

    if (cut < extent->end * FS_PAGE_SIZE && (!tail || cut % FS_PAGE_SIZE < tail))
        tail = cut % FS_PAGE_SIZE;
    load->reads[load->count] = (struct journal_read){
        .chunk = extent->chunk,
        .first = extent->chunk_page,
        .count = (unsigned)extent_pages(extent),
        .pages = &load->wanted[index],
    };
    load->index[load->count] = index;
    load->tail[load->count++] = tail;
}

/*
 * To find the end of a hole, a snapshot passes over all that has been written there since. So it
 * remembers its last extent, which cannot change.
 */
static int next_extent(struct inode *inode, const struct extent_map *map, uint64_t page,
                       uint64_t end, struct extent *extent)
{
    if (ino_is_live(inode->ino))
        return extent_next(map, page, end, extent);
    pthread_mutex_lock(&inode->lock);

    struct extent known = inode->content->last_read;

    pthread_mutex_unlock(&inode->lock);
    if (page < known.start || page >= known.end) {
        int rc = extent_next(map, page, EXTENT_PAGES_MAX, &known);

        if (rc)
            return rc;
        pthread_mutex_lock(&inode->lock);
        inode->content->last_read = known;
        pthread_mutex_unlock(&inode->lock);
    }
    *extent = extent_slice(&known, page, min_u64(end, known.end));
    return 0;
}

/* Fills the wanted pages for which `inode` has data before byte `cut`. */
static void load_from(struct load *load, struct inode *inode, uint64_t cut)
{
    uint64_t end = min_u64(load->first + load->fill->count, divide_up(cut, FS_PAGE_SIZE));
    uint64_t page = load->first;
    struct extent_map map;
    struct inode_row row;

    content_read_extents(inode, &row, &map);
    while (page < end) {
        struct extent extent = {.end = page + 1};
        int rc =
            load->wanted[page - load->first] ? next_extent(inode, &map, page, end, &extent) : 0;

        if (rc)
            skip_page(load, page - load->first, rc);
        else if (extent.kind == EXTENT_DATA)
            plan_read(load, &extent, cut);
        if (load->count == READS_MAX)
            run_reads(load, extent_journal(&map));
        page = extent.end;
    }
    run_reads(load, extent_journal(&map));
}

/* A program may retry a damaged page without end, so a file gets one line in each interval. */
static void log_failure(struct content *content, uint64_t offset, int error)
{
    uint64_t quiet_until = content->quiet_until;
    uint64_t now = clock_now();

    if (now < quiet_until || scene_is_deleted(&content->inode->scene) ||
        !atomic_compare_exchange_strong(&content->quiet_until, &quiet_until, now + LOG_INTERVAL))
        return;
    log_line(LOG_ERR, "inode %" PRIu64 ", offset %" PRIu64 ": %s", content->inode->ino, offset,
             error == -EBADMSG ? "damaged: run pagerfs fsck --data" : strerror(-error));
}

static void fail_skipped(struct content *content, const struct load *load)
{
    for (size_t i = 0; i < load->fill->count; i++) {
        uint64_t offset = (load->first + i) * FS_PAGE_SIZE;

        if (!load->fill->skip[i])
            continue;
        log_failure(content, offset, load->error);
        content->inode->fs->counters.read_errors++;
        vmo_op_fail(content->vmo, offset, FS_PAGE_SIZE, load->error == -EBADMSG ? -EBADMSG : -EIO);
    }
}

static void load_fill(struct content *content, struct vmo_fill *fill)
{
    struct load load;

    load.fill = fill;
    load.first = fill->offset / FS_PAGE_SIZE;
    load.error = 0;
    load.count = 0;
    memcpy(load.wanted, fill->pages, fill->count * sizeof(fill->pages[0]));

    pthread_rwlock_rdlock(&content->map);
    if (content->swap)
        load_from(&load, content->swap, NO_CUT);
    load_from(&load, content->inode, content->cut);
    pthread_rwlock_unlock(&content->map);

    for (size_t i = 0; i < fill->count; i++)
        fill->zero[i] = load.wanted[i] != NULL;
    if (load.error)
        fail_skipped(content, &load);
}

void page_in(struct content *content, uint64_t offset, uint64_t length)
{
    uint64_t end = offset + length;

    while (offset < end) {
        struct vmo_fill *fill;

        if (vmo_fill_begin(content->vmo, offset, end - offset, &fill)) {
            vmo_op_fail(content->vmo, offset, end - offset, -EIO);
            return;
        }
        load_fill(content, fill);
        offset += fill->count * FS_PAGE_SIZE;
        vmo_fill_end(content->vmo, fill);
    }
}
