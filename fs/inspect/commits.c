/* The report on the journal: each commit that the log still holds, with its changes decoded. */
#include "fs/format/format_history.h"
#include "fs/inspect/report.h"
#include "journal/inspect.h"
#include "util/bytes.h"
#include "util/clock.h"
#include "util/escape.h"
#include "util/macros.h"

#include <inttypes.h>
#include <string.h>

#define FACTS_MAX 8

/* What one change says, in a form that prints either way. */
struct decoded {
    const char *kind;
    const char *of; /* the kind of row that a past or CHANGED row stands for, or NULL */
    char name[JOURNAL_KEY_MAX + 1]; /* of an entry, an attribute or a snapshot; or "" */
    size_t count;
    struct {
        const char *key;
        uint64_t value;
    } facts[FACTS_MAX];
};

static void add_fact(struct decoded *decoded, const char *key, uint64_t value)
{
    decoded->facts[decoded->count].key = key;
    decoded->facts[decoded->count++].value = value;
}

static void decode_inode(const struct journal_row *row, struct decoded *decoded)
{
    struct inode_row inode;

    if (!row->value || inode_row_decode(row, &inode) != 0)
        return;
    add_fact(decoded, "mode", inode.mode);
    add_fact(decoded, "links", inode.links);
    add_fact(decoded, "size", inode.size);
    add_fact(decoded, "pages", inode.pages);
}

static void decode_entry(const struct journal_row *row, struct decoded *decoded)
{
    struct entry_row entry;

    if (row->value && entry_row_decode(row, &entry) == 0)
        add_fact(decoded, "target", entry.ino);
}

static void decode_extent(const struct journal_row *row, struct decoded *decoded)
{
    struct extent extent;

    if (!row->value || extent_decode(row, &extent) != 0)
        return;
    add_fact(decoded, "first_page", extent.start);
    if (extent.kind == EXTENT_DATA)
        add_fact(decoded, "chunk", extent.chunk);
    else
        add_fact(decoded, extent.kind == EXTENT_HELD ? "held_pages" : "hole_pages",
                 extent.end - extent.start);
}

static const struct {
    const char *kind;
    const char *number; /* what the number that ends its key is; NULL if a name or nothing does */
    void (*decode_value)(const struct journal_row *row, struct decoded *decoded);
} row_types[] = {
    [ROW_INODE] = {"inode", NULL, decode_inode},
    [ROW_SYMLINK] = {"symlink", NULL, NULL},
    [ROW_XATTR] = {"xattr", NULL, NULL},
    [ROW_NAME] = {"name", NULL, decode_entry},
    [ROW_ORDER] = {"order", "cookie", decode_entry},
    [ROW_EXTENT] = {"extent", "end_page", decode_extent},
};

/* Returns its kind. */
static const char *decode_file_row(const struct journal_row *row, struct decoded *decoded)
{
    const struct journal_key *key = &row->key;
    const uint8_t *rest = key->bytes + KEY_TYPE_PREFIX;

    if (key->length >= KEY_INODE_PREFIX)
        add_fact(decoded, "inode", key_own_ino(key));
    if (key_top(key))
        add_fact(decoded, "line", key_top(key));
    if (key->length < KEY_TYPE_PREFIX || key->bytes[KEY_INODE_PREFIX] >= ARRAY_COUNT(row_types))
        return "unknown";

    size_t rest_length = key->length - KEY_TYPE_PREFIX;
    uint8_t type = key->bytes[KEY_INODE_PREFIX];

    if (!row_types[type].number)
        memcpy(decoded->name, rest, rest_length);
    else if (rest_length == sizeof(uint64_t))
        add_fact(decoded, row_types[type].number, get_be64(rest));
    if (row_types[type].decode_value)
        row_types[type].decode_value(row, decoded);
    return row_types[type].kind;
}

static const char *decode_lineage(const struct journal_row *row, struct decoded *decoded)
{
    struct lineage lineage;

    if (row->value && lineage_decode(row, &lineage) == 0) {
        add_fact(decoded, "next_serial", lineage.next_serial);
        add_fact(decoded, "live_line", lineage.live_line);
        add_fact(decoded, "rolling_back", lineage.rolling_back);
    }
    return "lineage";
}

static const char *decode_snapshot(const struct journal_row *row, struct decoded *decoded)
{
    struct snapshot snapshot;

    if (row->key.length == KEY_SERIAL_PREFIX)
        add_fact(decoded, "serial", get_be64(row->key.bytes + 1));
    if (row->value && snapshot_decode(row, &snapshot) == 0) {
        add_fact(decoded, "line", snapshot.line);
        add_fact(decoded, "next_inode", snapshot.next_ino);
        add_fact(decoded, "received", snapshot.received);
        add_fact(decoded, "deleted", snapshot.deleted);
        memcpy(decoded->name, snapshot.name, strlen(snapshot.name));
    }
    return "snapshot";
}

static const char *decode_past(const struct journal_row *row, struct decoded *decoded)
{
    struct past past;

    if (past_decode(&row->key, &past) == 0) {
        struct journal_row saved = {past.of, past.existed ? row->value : NULL,
                                    .length = row->length};

        add_fact(decoded, "serial", past.serial);
        add_fact(decoded, "existed", past.existed);
        decoded->of = decode_file_row(&saved, decoded);
    }
    return "past";
}

static const char *decode_changed(const struct journal_row *row, struct decoded *decoded)
{
    struct journal_row changed = {};
    uint64_t serial;

    if (changed_decode(&row->key, &serial, &changed.key) == 0) {
        add_fact(decoded, "serial", serial);
        decoded->of = decode_file_row(&changed, decoded);
    }
    return "changed";
}

/* Returns its kind. */
static const char *decode_row(const struct journal_row *row, struct decoded *decoded)
{
    const char *own = journal_key_kind(row->key.bytes, row->key.length);
    uint8_t table = row->key.bytes[0];

    if (table == TABLE_FILE)
        return decode_file_row(row, decoded);
    if (table == TABLE_SNAPSHOT)
        return (row->key.length == 1 ? decode_lineage : decode_snapshot)(row, decoded);
    if (table == TABLE_PAST)
        return decode_past(row, decoded);
    if (table == TABLE_CHANGED)
        return decode_changed(row, decoded);
    if (row->key.length >= KEY_INODE_PREFIX)
        add_fact(decoded, own ? "number" : "inode", get_be64(row->key.bytes + 1));
    if (table == TABLE_COUNTER)
        return "counter";
    return table == TABLE_ORPHAN ? "orphan" : own ?: "unknown";
}

static void decode(const struct journal_change *change, struct decoded *decoded)
{
    struct journal_row row = {
        .key.length = change->key_length, .value = (void *)change->value, .length = change->length};

    *decoded = (struct decoded){.kind = "unknown"};
    if (change->key_length > JOURNAL_KEY_MAX)
        return;
    memcpy(row.key.bytes, change->key, change->key_length);
    decoded->kind = decode_row(&row, decoded);
}

static void list_change(struct json *json, bool deleted, const struct decoded *decoded)
{
    json_begin_object(json, NULL);
    json_string(json, "action", deleted ? "delete" : "put");
    json_string(json, "row", decoded->kind);
    if (decoded->of)
        json_string(json, "of", decoded->of);
    if (decoded->name[0])
        json_string(json, "name", decoded->name);
    for (size_t i = 0; i < decoded->count; i++)
        json_uint(json, decoded->facts[i].key, decoded->facts[i].value);
    json_end_object(json);
}

static void print_change(struct report *report, bool deleted, const struct decoded *decoded)
{
    report_print(report, deleted ? COLOR_RED : COLOR_GREEN, deleted ? "  - " : "  + ");
    fprintf(report->out, "%-*s", decoded->count ? 8 : 0, decoded->kind);
    if (decoded->of)
        fprintf(report->out, " of=%s", decoded->of);
    for (size_t i = 0; i < decoded->count; i++) {
        bool octal = strcmp(decoded->facts[i].key, "mode") == 0;

        fprintf(report->out, octal ? " %s=%#" PRIo64 : " %s=%" PRIu64, decoded->facts[i].key,
                decoded->facts[i].value);
    }
    if (decoded->name[0]) {
        fputs(" name=", report->out);
        escape_print(report->out, decoded->name);
    }
    fputc('\n', report->out);
}

static void show_heading(struct report *report, const struct journal_record *record)
{
    char time[TIME_TEXT_SIZE];
    char title[32];

    time_format(time, record->time / (int64_t)SECOND, record->time % (int64_t)SECOND);
    if (report->json) {
        json_uint(report->json, "frame", record->sequence);
        json_string(report->json, "time", time);
        json_uint(report->json, "address", record->address);
        json_uint(report->json, "durable_frame", record->durable);
        json_bool(report->json, "checkpointed", record->checkpointed);
        json_uint(report->json, "chunks", record->chunks);
        json_uint(report->json, "pages", record->pages);
        return;
    }
    snprintf(title, sizeof(title), "commit %" PRIu64, record->sequence);
    report_print(report, COLOR_BOLD, title);
    fprintf(report->out, "  %s  chunks=%" PRIu64 " pages=%" PRIu64 "%s\n", time, record->chunks,
            record->pages, record->checkpointed ? "" : "  (log only)");
}

static int show_record(void *context, const struct journal_record *record)
{
    struct report *report = context;
    struct journal_change change;
    struct decoded decoded;
    size_t offset = 0;
    int rc;

    report_begin_object(report, NULL);
    show_heading(report, record);
    report_begin_array(report, "changes");
    while ((rc = journal_next_change(record->changes, record->length, &offset, &change)) > 0) {
        decode(&change, &decoded);
        if (report->json)
            list_change(report->json, !change.value, &decoded);
        else
            print_change(report, !change.value, &decoded);
    }
    report_end_array(report);
    report_end_object(report);
    return rc ? rc : report_interrupted(report);
}

int report_journal(struct report *report)
{
    int rc;

    report_begin_object(report, NULL);
    report_begin_array(report, "commits");
    rc = journal_scan_records(fs_journal(report->fs), report->request->limit, show_record, report);
    report_end_array(report);
    report_end_object(report);
    return rc ? error_errno(report->error, rc, "reading the log") : 0;
}
