#include "fs/inspect/report.h"

#include "util/escape.h"
#include "util/macros.h"
#include "util/size.h"

#include <errno.h>
#include <inttypes.h>
#include <string.h>
#include <time.h>

#define LABEL_COLUMNS 22
#define MAP_WIDTH_MIN 8
#define MAP_WIDTH_MAX 128

int inspect_report(struct fs *fs, const struct inspect_request *request, FILE *out,
                   struct error *error)
{
    static int (*const topics[INSPECT_TOPICS])(struct report *) = {
        [INSPECT_SUPER] = report_super,
        [INSPECT_SEGMENTS] = report_segments,
        [INSPECT_JOURNAL] = report_journal,
        [INSPECT_TREE] = report_tree,
        [INSPECT_FILE] = report_file,
        [INSPECT_TRACE] = report_trace,
        [INSPECT_SNAPSHOT_LIST] = report_snapshot_list,
        [INSPECT_SNAPSHOT_DIFF] = report_snapshot_diff,
    };
    struct json json = {.out = out};
    struct report report = {fs, request, out, request->json ? &json : NULL, error};
    int rc;

    if ((unsigned)request->topic >= INSPECT_TOPICS)
        return error_set(error, -EINVAL, "this version has no such view");
    rc = topics[request->topic](&report);
    if (rc == -EBADMSG)
        error_wrap(error, rc, "the volume is damaged; run 'pagerfs fsck'");
    return rc;
}

int report_interrupted(struct report *report)
{
    const struct inspect_request *request = report->request;

    if (ferror(report->out) || (request->stopped && request->stopped(request->context)))
        return -ECANCELED;
    return 0;
}

void report_print(struct report *report, enum color color, const char *text)
{
    style_print(report->out, &report->request->style, color, text);
}

unsigned report_map_width(const struct report *report, unsigned margin)
{
    unsigned width = MAP_WIDTH_MAX;

    while (width > MAP_WIDTH_MIN && width + margin > report->request->style.columns)
        width /= 2;
    return width;
}

void report_begin_object(struct report *report, const char *key)
{
    if (report->json)
        json_begin_object(report->json, key);
}

void report_end_object(struct report *report)
{
    if (report->json)
        json_end_object(report->json);
}

void report_begin_array(struct report *report, const char *key)
{
    if (report->json)
        json_begin_array(report->json, key);
}

void report_end_array(struct report *report)
{
    if (report->json)
        json_end_array(report->json);
}

static void print_field(struct report *report, const char *key, const char *value)
{
    for (const char *letter = key; *letter; letter++)
        fputc(*letter == '_' ? ' ' : *letter, report->out);
    fprintf(report->out, "%*s", LABEL_COLUMNS - (int)strlen(key), "");
    escape_print(report->out, *value ? value : "-");
    fputc('\n', report->out);
}

void field_text(struct report *report, const char *key, const char *value)
{
    if (report->json)
        json_string(report->json, key, value);
    else
        print_field(report, key, value);
}

void field_number(struct report *report, const char *key, uint64_t value)
{
    char text[24];

    snprintf(text, sizeof(text), "%" PRIu64, value);
    if (report->json)
        json_uint(report->json, key, value);
    else
        print_field(report, key, text);
}

void field_size(struct report *report, const char *key, uint64_t bytes)
{
    char text[SIZE_TEXT_SIZE];

    if (report->json)
        json_uint(report->json, key, bytes);
    else
        print_field(report, key, size_format(text, bytes));
}

void field_bool(struct report *report, const char *key, bool value)
{
    if (report->json)
        json_bool(report->json, key, value);
    else
        print_field(report, key, value ? "yes" : "no");
}

char *time_format(char text[TIME_TEXT_SIZE], int64_t seconds, long nanoseconds)
{
    time_t when = (time_t)seconds;
    struct tm parts;
    size_t used = gmtime_r(&when, &parts) ? strftime(text, TIME_TEXT_SIZE, "%FT%T", &parts) : 0;

    snprintf(text + used, TIME_TEXT_SIZE - used, ".%03ldZ", nanoseconds / 1000000);
    return text;
}

const char *report_type_name(mode_t mode)
{
    switch (mode & S_IFMT) {
    case S_IFREG:
        return "file";
    case S_IFDIR:
        return "directory";
    case S_IFLNK:
        return "symlink";
    case S_IFIFO:
        return "fifo";
    case S_IFSOCK:
        return "socket";
    default:
        return S_ISBLK(mode) ? "block-device" : "character-device";
    }
}

int report_summarize(struct report *report, uint64_t ino, struct inode_summary *summary)
{
    size_t used = 0;
    int rc = fs_getattr(report->fs, ino, &summary->attr);

    if (rc == 0)
        rc = fs_get_flags(report->fs, ino, &summary->flags);
    if (rc)
        return rc;
    summary->type = report_type_name(summary->attr.st_mode);
    summary->flag_names[0] = '\0';
    for (size_t i = 0; i < FLAG_COUNT; i++) {
        if (summary->flags & flag_table[i].flag)
            used += snprintf(summary->flag_names + used, sizeof(summary->flag_names) - used, "%s%s",
                             used ? "," : "", flag_table[i].name);
    }
    return 0;
}

void report_inode_fields(struct report *report, const struct inode_summary *summary)
{
    const struct stat *attr = &summary->attr;
    char text[TIME_TEXT_SIZE];

    field_number(report, "inode", attr->st_ino);
    field_text(report, "type", summary->type);
    snprintf(text, sizeof(text), "%04o", attr->st_mode & ALLPERMS);
    field_text(report, "mode", text);
    field_number(report, "links", attr->st_nlink);
    field_number(report, "uid", attr->st_uid);
    field_number(report, "gid", attr->st_gid);
    field_size(report, "size", attr->st_size);
    field_size(report, "allocated", (uint64_t)attr->st_blocks * S_BLKSIZE);
    field_text(report, "modified", time_format(text, attr->st_mtim.tv_sec, attr->st_mtim.tv_nsec));
    if (!report->json) {
        print_field(report, "flags", summary->flag_names);
        return;
    }
    json_begin_array(report->json, "flags");
    for (size_t i = 0; i < FLAG_COUNT; i++) {
        if (summary->flags & flag_table[i].flag)
            json_string(report->json, NULL, flag_table[i].name);
    }
    json_end_array(report->json);
}
