/* What the reports share. A field is described once, and comes out as a line of text or as JSON. */
#ifndef FS_INSPECT_REPORT_H
#define FS_INSPECT_REPORT_H

#include "fs/format/flag_table.h"
#include "fs/inspect/inspect.h"
#include "util/json.h"

#define TIME_TEXT_SIZE 40

struct report {
    struct fs *fs;
    const struct inspect_request *request;
    FILE *out;
    struct json *json; /* NULL for text */
    struct error *error;
};

int report_super(struct report *report);
int report_segments(struct report *report);
int report_journal(struct report *report);
int report_tree(struct report *report);
int report_file(struct report *report);
int report_trace(struct report *report);
int report_snapshot_list(struct report *report);
int report_snapshot_diff(struct report *report);

void report_transaction(struct report *report, uint64_t ino); /* a part of report_file */

/* -ECANCELED once nobody wants the rest, and otherwise 0. */
int report_interrupted(struct report *report);

void report_print(struct report *report, enum color color, const char *text);

/* Cells for a line of a map that has `margin` columns of labels: a power of two. */
unsigned report_map_width(const struct report *report, unsigned margin);

/* These print nothing as text. */
void report_begin_object(struct report *report, const char *key);
void report_end_object(struct report *report);
void report_begin_array(struct report *report, const char *key);
void report_end_array(struct report *report);

/* As text, the label is `key` with spaces for its underscores. */
void field_text(struct report *report, const char *key, const char *value);
void field_number(struct report *report, const char *key, uint64_t value);
void field_size(struct report *report, const char *key, uint64_t bytes);
void field_bool(struct report *report, const char *key, bool value);

/* Writes a time as ISO 8601 in UTC, to the millisecond. Returns `text`. */
char *time_format(char text[TIME_TEXT_SIZE], int64_t seconds, long nanoseconds);

const char *report_type_name(mode_t mode); /* "file", "directory" and so on */

/* What `tree` and `file` both say of an inode. */
struct inode_summary {
    struct stat attr;
    unsigned flags;
    char flag_names[FLAG_COUNT * 10]; /* such as "dax,atomic" */
    const char *type;
};

int report_summarize(struct report *report, uint64_t ino, struct inode_summary *summary);
void report_inode_fields(struct report *report, const struct inode_summary *summary);

#endif
