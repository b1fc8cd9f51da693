/* The report on the names. What cannot be read is marked, and the rest is still shown. */
#include "fs/inspect/report.h"
#include "fs/inspect/walk.h"
#include "util/escape.h"
#include "util/macros.h"
#include "util/size.h"

#include <errno.h>
#include <inttypes.h>

#define INDENT_MAX 40

struct listing {
    struct report *report;
    uint64_t top;
    int first_error;
};

static void list_entry(struct report *report, const struct walk_entry *entry,
                       const struct inode_summary *summary)
{
    json_begin_object(report->json, NULL);
    json_string(report->json, "path", entry->path);
    if (summary) {
        report_inode_fields(report, summary);
    } else {
        json_uint(report->json, "inode", entry->ino);
        json_bool(report->json, "damaged", true);
    }
    json_end_object(report->json);
}

static void print_entry(struct report *report, const struct walk_entry *entry,
                        const struct inode_summary *summary)
{
    char size[SIZE_TEXT_SIZE] = "-";
    char allocated[SIZE_TEXT_SIZE] = "-";
    char name[ESCAPED_SIZE(FS_NAME_MAX)];
    mode_t mode = summary ? summary->attr.st_mode : 0;

    if (S_ISREG(mode)) {
        size_format(size, summary->attr.st_size);
        size_format(allocated, (uint64_t)summary->attr.st_blocks * S_BLKSIZE);
    }
    fprintf(report->out, "%8" PRIu64 " %04o %10s %10s  %*s", entry->ino, mode & ALLPERMS, size,
            allocated, 2 * (int)min_u64(entry->depth, INDENT_MAX), "");
    report_print(report, S_ISDIR(mode) ? COLOR_BLUE : COLOR_PLAIN,
                 escape_text(name, sizeof(name), entry->name));
    if (!summary)
        report_print(report, COLOR_RED, " (damaged)");
    else if (S_ISDIR(mode))
        fputc('/', report->out);
    else if (!S_ISREG(mode))
        fprintf(report->out, " (%s)", summary->type);
    if (summary && summary->flags)
        fprintf(report->out, " [%s]", summary->flag_names);
    fputc('\n', report->out);
}

/* A missing inode is damage only if its name is still there: otherwise it was just deleted. */
static bool was_deleted(struct fs *fs, uint64_t top, const struct walk_entry *entry)
{
    uint64_t ino;
    int rc = walk_resolve(fs, top, entry->path, &ino);

    return rc == -ENOENT || (rc == 0 && ino != entry->ino);
}

static int show_entry(void *context, const struct walk_entry *entry)
{
    struct listing *listing = context;
    struct report *report = listing->report;
    struct inode_summary summary;
    int rc = entry->error ? entry->error : report_summarize(report, entry->ino, &summary);

    if (rc == -ESTALE && was_deleted(report->fs, listing->top, entry))
        return 0;
    if (rc && !listing->first_error)
        listing->first_error =
            error_errno(report->error, rc == -ESTALE ? -EBADMSG : rc, "/%s", entry->path);
    if (report->json)
        list_entry(report, entry, rc ? NULL : &summary);
    else
        print_entry(report, entry, rc ? NULL : &summary);
    return report_interrupted(report);
}

int report_tree(struct report *report)
{
    const struct inspect_request *request = report->request;
    struct listing listing = {.report = report};
    int rc = walk_resolve(report->fs, request->top, request->path, &listing.top);

    if (rc == 0) /* only a directory has a "." */
        rc = walk_resolve(report->fs, listing.top, ".", &listing.top);
    if (rc)
        return error_errno(report->error, rc, "%s", request->path);
    report_begin_object(report, NULL);
    report_begin_array(report, "entries");
    if (!report->json)
        report_print(report, COLOR_BOLD, "   inode mode       size  allocated  name\n");
    rc = walk_tree(report->fs, listing.top, show_entry, &listing);
    report_end_array(report);
    report_end_object(report);
    return rc ? error_errno(report->error, rc, "listing the tree") : listing.first_error;
}
