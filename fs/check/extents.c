/* Checks the extents of a regular file, and plans holes for the pages that it has lost. */
#include "fs/check/rows.h"
#include "fs/check/scan.h"

#include "util/macros.h"

#include <inttypes.h>
#include <stdio.h>

#define LOST_XATTR "user.pagerfs.lost"

/* After these two a reader may get wrong bytes, and no error. */
static const char overlap[] = "extents overlap";
static const char overrun[] = "extents go on past their end";

static void list_lost(struct inode_scan *scan, uint64_t offset, uint64_t length)
{
    static const char more[] = " ...";
    char *end = scan->lost + scan->lost_length;
    size_t room = sizeof(scan->lost) - scan->lost_length;

    if (room > 64)
        scan->lost_length += (size_t)snprintf(end, room, "%s%" PRIu64 "+%" PRIu64,
                                              scan->lost_length ? " " : "", offset, length);
    else if (end[-1] != '.')
        scan->lost_length += (size_t)snprintf(end, room, "%s", more);
}

static void report_loss(struct checker *checker, struct inode_scan *scan)
{
    uint64_t size = scan->has_row ? scan->row.size : FS_SIZE_MAX;
    uint64_t offset = scan->loss.start * FS_PAGE_SIZE;
    uint64_t end = min_u64(scan->loss.end * FS_PAGE_SIZE, size);

    if (!scan->loss.reason)
        return;
    if (scan_is_dead(scan) || offset >= end) {
        if (checker->role != ROLE_SNAPSHOT)
            problem(checker, CHECK_SAFE, scan->ino, "%s, where no program can read",
                    scan->loss.reason);
    } else {
        if (scan->loss.reason == overlap || scan->loss.reason == overrun)
            range_problem(checker, scan->ino, offset, end - offset, scan->loss.reason);
        else
            unreadable_problem(checker, scan->ino, offset, end - offset, scan->loss.reason);
        list_lost(scan, offset, end - offset);
        scan->damaged = true;
    }
    scan->loss.reason = NULL;
}

static void lose(struct checker *checker, struct inode_scan *scan, uint64_t start, uint64_t end,
                 const char *reason)
{
    if (scan->loss.reason != reason || scan->loss.end != start) {
        report_loss(checker, scan);
        scan->loss = (struct loss){.start = start, .reason = reason};
    }
    scan->loss.end = end;
    scan->mending = true;
}

static void plan_extent(struct checker *checker, uint64_t ino, const struct extent *extent)
{
    uint8_t value[EXTENT_ROW_SIZE];
    struct journal_key key;

    if (checker->role != ROLE_LIVE)
        return;
    key_numbered(&key, ino, ROW_EXTENT, extent->end);
    extent_encode(extent, value);
    plan_put(checker, STAGE_CONTENT, &key, value, sizeof(value));
}

static void plan_hole(struct checker *checker, uint64_t ino, uint64_t start, uint64_t end)
{
    plan_extent(checker, ino, &(struct extent){.start = start, .end = end, .kind = EXTENT_HOLE});
}

/* Splits an extent into the runs that it keeps, and holes. The last piece takes over its row. */
static void plan_split(struct checker *checker, uint64_t ino, const struct extent *extent,
                       uint32_t lost)
{
    unsigned pages = (unsigned)(extent->end - extent->start);

    for (unsigned first = 0, end; first < pages; first = end) {
        bool hole = lost >> first & 1;
        struct extent piece = *extent;

        end = run_end(lost, first, pages);
        piece.start = extent->start + first;
        piece.end = extent->start + end;
        piece.chunk_page += first;
        piece.tail = end == pages ? extent->tail : 0;
        if (hole)
            plan_hole(checker, ino, piece.start, piece.end);
        else
            plan_extent(checker, ino, &piece);
    }
}

static void add_data(struct checker *checker, struct inode_scan *scan, const struct extent *extent)
{
    uint32_t missing = missing_pages(checker, extent);
    uint32_t bad = failed_pages(checker, extent);

    scan->data_end = extent_data_end(extent);
    if (checker->role == ROLE_LIVE)
        tally_extent(checker, extent);
    if (!missing && !bad)
        return;
    for (uint64_t page = extent->start; page < extent->end; page++) {
        if (missing >> (page - extent->start) & 1)
            lose(checker, scan, page, page + 1, "the data is missing");
        else if (bad >> (page - extent->start) & 1)
            lose(checker, scan, page, page + 1, "the data fails its checksum");
    }
    plan_split(checker, scan->ino, extent, missing | bad);
}

void extents_add(struct checker *checker, struct inode_scan *scan, const struct extent *extent)
{
    if (extent->start < scan->covered) {
        lose(checker, scan, extent->start, extent->end, overlap);
        plan_hole(checker, scan->ino, scan->covered, extent->end);
        scan->covered = extent->end;
        return;
    }
    if (extent->start > scan->covered) {
        lose(checker, scan, scan->covered, extent->start, "an extent is missing");
        plan_hole(checker, scan->ino, scan->covered, extent->start);
    }
    scan->covered = extent->end;
    if (extent->kind == EXTENT_HOLE)
        return;
    scan->used_end = extent->end;
    scan->pages += extent->end - extent->start;
    if (extent->kind == EXTENT_DATA)
        add_data(checker, scan, extent);
    else if (checker->role == ROLE_LIVE)
        checker->held += extent->end - extent->start;
}

/* Finds what the inode's row and its extents disagree on, where the file's bytes are at stake. */
static void check_bounds(struct checker *checker, struct inode_scan *scan)
{
    struct inode_row *row = &scan->row;
    bool past_size = divide_up(scan->data_end, FS_PAGE_SIZE) > divide_up(row->size, FS_PAGE_SIZE);

    if (scan->has_row && scan->covered < row->extent_end)
        lose(checker, scan, scan->covered, row->extent_end, "an extent is missing");
    else if (scan->has_row && scan->covered > row->extent_end)
        lose(checker, scan, row->extent_end, scan->covered, overrun);
    report_loss(checker, scan);

    if (!scan->has_row) {
        *row = blank_inode(S_IFREG);
    } else if (past_size && !scan->orphan) {
        problem(checker, CHECK_UNSAFE, scan->ino, "has data past its size, %" PRIu64, row->size);
    } else {
        return;
    }
    row->size = min_u64(scan->data_end, FS_SIZE_MAX);
    scan->damaged = true;
    scan->mending = true;
}

struct trim {
    struct checker *checker;
    uint64_t from;
};

static int drop_hole(void *context, const struct journal_row *row)
{
    struct trim *trim = context;
    struct extent extent;

    if (extent_decode(row, &extent) == 0 && extent.end > trim->from)
        plan_delete(trim->checker, STAGE_CONTENT, &row->key);
    return 0;
}

int extents_finish(struct checker *checker, struct inode_scan *scan)
{
    struct journal_key key;
    int rc = 0;

    check_bounds(checker, scan);
    if (scan->mending && checker->role != ROLE_LIVE)
        return 0;
    if (!scan->mending && scan->used_end < scan->covered) {
        problem(checker, CHECK_SAFE, scan->ino, "its last extent is a hole");
        rc = scan_rows(&checker->scene, scan->ino, ROW_EXTENT, drop_hole,
                       &(struct trim){.checker = checker, .from = scan->used_end});
        scan->covered = scan->used_end;
        scan->mending = true;
    }
    if (!scan->mending)
        return rc;
    if (scan->lost_length) {
        key_named(&key, scan->ino, ROW_XATTR, LOST_XATTR);
        plan_put(checker, STAGE_CONTENT, &key, scan->lost, scan->lost_length);
    }
    scan->row.extent_end = scan->covered;
    scan->row.pages = min_u64(scan->pages, scan->covered);
    plan_inode(checker, STAGE_CONTENT, scan->ino, &scan->row);
    return rc;
}
