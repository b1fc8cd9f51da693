/* The part of a file's report that shows its transaction, and who waits for it. */
#include "fs/inspect/report.h"
#include "util/clock.h"

static void list_transaction(struct json *json, const struct fs_transaction_info *info)
{
    if (info->state) {
        json_begin_object(json, "transaction");
        json_string(json, "state", info->state);
        json_string(json, "begun_by", info->begun_by);
        json_uint(json, "owner", (uint64_t)info->owner);
        json_string(json, "owner_name", info->owner_name);
        json_uint(json, "age_ns", info->age_ns);
        json_uint(json, "size", info->size);
        json_end_object(json);
    }
    json_begin_array(json, "waiting");
    for (size_t i = 0; i < info->waiter_count; i++) {
        json_begin_object(json, NULL);
        json_uint(json, "process", (uint64_t)info->waiters[i].process);
        json_uint(json, "waited_ns", info->waiters[i].waited_ns);
        json_end_object(json);
    }
    json_end_array(json);
}

static void print_open(struct report *report, const struct fs_transaction_info *info)
{
    char text[80];

    snprintf(text, sizeof(text), "%s%s%s", info->state, *info->begun_by ? ", by " : "",
             info->begun_by);
    field_text(report, "transaction", text);
    snprintf(text, sizeof(text), "process %d (%s)", info->owner, info->owner_name);
    field_text(report, "transaction_owner", info->owner ? text : "no process that can be named");
    snprintf(text, sizeof(text), "%.1f s", (double)info->age_ns / SECOND);
    field_text(report, "transaction_age", text);
    field_size(report, "transaction_size", info->size);
}

void report_transaction(struct report *report, uint64_t ino)
{
    struct fs_transaction_info info;
    char text[80];

    fs_describe_transaction(report->fs, ino, &info);
    if (report->json) {
        list_transaction(report->json, &info);
        return;
    }
    if (info.state)
        print_open(report, &info);
    for (size_t i = 0; i < info.waiter_count; i++) {
        snprintf(text, sizeof(text), "process %d, for %.1f s", info.waiters[i].process,
                 (double)info.waiters[i].waited_ns / SECOND);
        field_text(report, "waiting", text);
    }
}
