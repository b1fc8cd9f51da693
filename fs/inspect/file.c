/* The report on one file: the state of its pages in the cache, beside its extents in the log. */
#include "fs/core/content.h"
#include "fs/inspect/report.h"
#include "fs/inspect/walk.h"
#include "journal/inspect.h"
#include "util/macros.h"
#include "util/size.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>

#define MARGIN 16
#define CELLS_MAX 256

/* In both tables, a cell that covers several kinds of page shows the one that comes last. */
static const struct symbol page_symbols[] = {
    {"absent", ".", COLOR_FAINT},          {"zero", "0", COLOR_CYAN},
    {"clean", "c", COLOR_GREEN},           {"dirty-zero", "Z", COLOR_MAGENTA},
    {"awaiting-clean", "A", COLOR_YELLOW}, {"dirty", "D", COLOR_RED},
};

static const uint8_t symbol_of_slot[] = {
    [VMO_SLOT_ABSENT] = 0, [VMO_SLOT_MARKER] = 1,         [VMO_SLOT_CLEAN] = 2,
    [VMO_SLOT_ZERO] = 3,   [VMO_SLOT_AWAITING_CLEAN] = 4, [VMO_SLOT_DIRTY] = 5,
};

enum storage {
    STORED_HOLE,
    STORED_HELD,
    STORED_DATA,
    STORED_COMPRESSED,
    STORED_SHARED
};

static const struct symbol storage_symbols[] = {
    [STORED_HOLE] = {"hole", ".", COLOR_FAINT},
    [STORED_HELD] = {"held", "h", COLOR_CYAN},
    [STORED_DATA] = {"data", "#", COLOR_BLUE},
    [STORED_COMPRESSED] = {"compressed", "z", COLOR_MAGENTA},
    [STORED_SHARED] = {"shared", "s", COLOR_YELLOW},
};

struct file_scan {
    struct report *report;
    struct inode *inode;
    struct vmo *vmo;
    uint64_t pages; /* to the end of the file, or of what is held past it */
    uint64_t pages_per_cell;
    uint8_t cache[CELLS_MAX];
    uint8_t log[CELLS_MAX];
};

struct piece {
    struct extent extent;
    uint64_t address;
    bool compressed;
    bool shared;
};

static int read_chunk(struct journal *journal, struct piece *piece)
{
    const struct extent *extent = &piece->extent;
    struct journal_chunk_info chunk;
    int rc = journal_get_chunk(journal, extent->chunk, &chunk);

    if (rc || extent->chunk_page + extent_pages(extent) > chunk.pages)
        return rc && rc != -ENOENT ? rc : -EBADMSG;
    piece->address = journal_page_address(&chunk, extent->chunk_page);
    piece->compressed = chunk.flags & JOURNAL_COMPRESS;
    for (unsigned i = 0; i < extent_pages(extent); i++)
        piece->shared = piece->shared || chunk.references[extent->chunk_page + i] > 1;
    return 0;
}

/* A snapshot takes no references of its own until the row changes. */
static int add_snapshots(const struct extent_map *map, struct piece *piece)
{
    struct journal_key key;

    piece->shared |= map->scene->serial != TIP;
    key_numbered(&key, map->ino, ROW_EXTENT, piece->extent.end);
    return piece->shared ? 0 : scene_is_shared(map->scene, &key, &piece->shared);
}

static int read_piece(struct file_scan *scan, uint64_t page, struct piece *piece)
{
    struct content *content = content_of(scan->inode);
    struct extent_map map;
    struct inode_row row;
    int rc;

    *piece = (struct piece){0};
    pthread_rwlock_rdlock(&content->map);
    content_read_extents(scan->inode, &row, &map);
    rc = extent_next(&map, page, scan->pages, &piece->extent);
    if (rc == 0 && piece->extent.kind == EXTENT_DATA)
        rc = read_chunk(extent_journal(&map), piece);
    if (rc == 0 && piece->extent.kind == EXTENT_DATA)
        rc = add_snapshots(&map, piece);
    pthread_rwlock_unlock(&content->map);
    return rc ? rc : report_interrupted(scan->report);
}

static enum storage storage_of(const struct piece *piece)
{
    if (piece->extent.kind != EXTENT_DATA)
        return piece->extent.kind == EXTENT_HELD ? STORED_HELD : STORED_HOLE;
    if (piece->shared)
        return STORED_SHARED;
    return piece->compressed ? STORED_COMPRESSED : STORED_DATA;
}

typedef void piece_visitor(struct file_scan *scan, const struct piece *piece);
typedef void run_visitor(struct file_scan *scan, uint64_t start, uint64_t end, uint8_t symbol);

static int each_piece(struct file_scan *scan, piece_visitor *visit)
{
    struct piece piece;

    for (uint64_t page = 0; page < scan->pages; page = piece.extent.end) {
        int rc = read_piece(scan, page, &piece);

        if (rc)
            return error_errno(scan->report->error, rc, "the extent at page %" PRIu64, page);
        visit(scan, &piece);
    }
    return 0;
}

static void each_run(struct file_scan *scan, run_visitor *visit)
{
    for (uint64_t page = 0, end; page < scan->pages; page = end) {
        uint64_t length = 0;
        enum vmo_slot_state state = vmo_slot_state(scan->vmo, page * FS_PAGE_SIZE, &length);

        end = length ? min_u64(page + divide_up(length, FS_PAGE_SIZE), scan->pages) : scan->pages;
        visit(scan, page, end, symbol_of_slot[state]);
    }
}

/* ---- As JSON ---- */

static void list_run(struct file_scan *scan, uint64_t start, uint64_t end, uint8_t symbol)
{
    struct json *json = scan->report->json;

    json_begin_object(json, NULL);
    json_uint(json, "offset", start * FS_PAGE_SIZE);
    json_uint(json, "length", (end - start) * FS_PAGE_SIZE);
    json_string(json, "state", page_symbols[symbol].name);
    json_end_object(json);
}

static void list_piece(struct file_scan *scan, const struct piece *piece)
{
    struct json *json = scan->report->json;
    bool is_data = piece->extent.kind == EXTENT_DATA;

    json_begin_object(json, NULL);
    json_uint(json, "offset", piece->extent.start * FS_PAGE_SIZE);
    json_uint(json, "length", extent_pages(&piece->extent) * FS_PAGE_SIZE);
    json_string(json, "kind", storage_symbols[is_data ? STORED_DATA : storage_of(piece)].name);
    if (is_data) {
        json_uint(json, "chunk", piece->extent.chunk);
        json_uint(json, "address", piece->address);
        json_bool(json, "compressed", piece->compressed);
        json_bool(json, "shared", piece->shared);
    }
    json_end_object(json);
}

static int list_contents(struct file_scan *scan)
{
    struct json *json = scan->report->json;
    int rc;

    json_begin_array(json, "pages");
    each_run(scan, list_run);
    json_end_array(json);
    json_begin_array(json, "extents");
    rc = each_piece(scan, list_piece);
    json_end_array(json);
    return rc;
}

/* ---- As a drawing ---- */

static void mark(const struct file_scan *scan, uint8_t *cells, uint64_t start, uint64_t end,
                 uint8_t symbol)
{
    for (uint64_t i = start / scan->pages_per_cell; i < divide_up(end, scan->pages_per_cell); i++)
        cells[i] = max_u64(cells[i], symbol);
}

static void mark_run(struct file_scan *scan, uint64_t start, uint64_t end, uint8_t symbol)
{
    mark(scan, scan->cache, start, end, symbol);
}

static void mark_piece(struct file_scan *scan, const struct piece *piece)
{
    mark(scan, scan->log, piece->extent.start, piece->extent.end, storage_of(piece));
}

static void draw_cells(struct report *report, const char *offset, const char *label,
                       const struct symbol *symbols, const uint8_t *cells, uint64_t count)
{
    fprintf(report->out, "%9s %-5s ", offset, label);
    for (uint64_t i = 0; i < count; i++)
        report_print(report, symbols[cells[i]].color, symbols[cells[i]].glyph);
    fputc('\n', report->out);
}

static void draw_map(struct file_scan *scan)
{
    struct report *report = scan->report;
    uint64_t cells = divide_up(scan->pages, scan->pages_per_cell);
    unsigned width = report_map_width(report, MARGIN);
    char size[SIZE_TEXT_SIZE];

    fprintf(report->out, "\nEach cell is %s.\n",
            size_format(size, scan->pages_per_cell * FS_PAGE_SIZE));
    for (uint64_t first = 0; first < cells; first += width) {
        uint64_t count = min_u64(width, cells - first);

        size_format(size, first * scan->pages_per_cell * FS_PAGE_SIZE);
        draw_cells(report, size, "cache", page_symbols, scan->cache + first, count);
        draw_cells(report, "", "log", storage_symbols, scan->log + first, count);
    }
    fputs("\ncache: ", report->out);
    style_legend(report->out, &report->request->style, page_symbols, ARRAY_COUNT(page_symbols));
    fputs("log:   ", report->out);
    style_legend(report->out, &report->request->style, storage_symbols,
                 ARRAY_COUNT(storage_symbols));
}

static void print_piece(struct file_scan *scan, const struct piece *piece)
{
    const struct extent *extent = &piece->extent;
    FILE *out = scan->report->out;

    fprintf(out, "%12" PRIu64 " %10" PRIu64, extent->start, extent_pages(extent));
    if (extent->kind == EXTENT_DATA)
        fprintf(out, " %16" PRIu64 " %10" PRIu64, extent->chunk, piece->address);
    else
        fprintf(out, " %16s %10s", "-", "-");
    fprintf(out, "  %s%s\n", storage_symbols[storage_of(piece)].name,
            piece->shared && piece->compressed ? ", compressed" : "");
}

static int draw_contents(struct file_scan *scan)
{
    int rc;

    if (scan->pages == 0)
        return 0;
    for (scan->pages_per_cell = 1; scan->pages_per_cell * CELLS_MAX < scan->pages;)
        scan->pages_per_cell *= 2;
    each_run(scan, mark_run);
    rc = each_piece(scan, mark_piece);
    if (rc)
        return rc;
    draw_map(scan);
    fputc('\n', scan->report->out);
    report_print(scan->report, COLOR_BOLD,
                 "  first page      pages            chunk    address  kind\n");
    return each_piece(scan, print_piece);
}

/* ---- The report ---- */

static void show_mapping(struct report *report, uint64_t ino)
{
    const struct inspect_request *request = report->request;
    struct inspect_mapping mapping = {"none", "the volume is not mounted"};

    if (request->describe_mapping)
        request->describe_mapping(request->context, ino, &mapping);
    field_text(report, "mapping", mapping.way);
    field_text(report, "mapping_reason", mapping.why);
}

static int show_contents(struct report *report, const struct stat *attr)
{
    struct file_scan scan = {.report = report};
    struct inode_row row;
    struct fs_file *file;
    int rc = inode_get(report->fs, attr->st_ino, &scan.inode);

    show_mapping(report, attr->st_ino);
    report_transaction(report, attr->st_ino);
    if (rc == 0)
        rc = fs_file_open(report->fs, attr->st_ino, O_RDONLY | O_NOATIME, 0, &file);
    if (rc) {
        inode_put(scan.inode);
        return error_errno(report->error, rc, "%s", report->request->path);
    }
    inode_read(scan.inode, &row);
    scan.vmo = fs_file_vmo(file);
    scan.pages = max_u64(divide_up(attr->st_size, FS_PAGE_SIZE), row.extent_end);
    rc = report->json ? list_contents(&scan) : draw_contents(&scan);
    fs_file_close(file);
    inode_put(scan.inode);
    return rc;
}

int report_file(struct report *report)
{
    const struct inspect_request *request = report->request;
    struct inode_summary summary;
    uint64_t ino;
    int rc = walk_resolve(report->fs, request->top, request->path, &ino);

    if (rc == 0)
        rc = report_summarize(report, ino, &summary);
    if (rc)
        return error_errno(report->error, rc, "%s", request->path);
    report_begin_object(report, NULL);
    field_text(report, "path", request->path);
    report_inode_fields(report, &summary);
    if (S_ISREG(summary.attr.st_mode))
        rc = show_contents(report, &summary.attr);
    report_end_object(report);
    return rc;
}
