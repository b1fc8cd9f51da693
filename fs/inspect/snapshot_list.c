/* The snapshots, oldest first, each with its worth. */
#include "fs/inspect/report.h"
#include "fs/snapshot/snapshot.h"
#include "fs/snapshot/worth.h"
#include "util/escape.h"
#include "util/size.h"
#include "util/uuid.h"

#include <errno.h>

#define ROW_FORMAT "%-24s  %10s  "

/* `worth` is NULL if it is not known. */
static void print_snapshot(struct report *report, const struct snapshot *snapshot,
                           const uint64_t *worth)
{
    char created[TIME_TEXT_SIZE];
    char size[SIZE_TEXT_SIZE];
    char id[UUID_TEXT_SIZE];

    time_format(created, snapshot->time.tv_sec, snapshot->time.tv_nsec);
    if (!report->json) {
        fprintf(report->out, ROW_FORMAT, created, worth ? size_format(size, *worth) : "?");
        escape_print(report->out, snapshot->name);
        fputc('\n', report->out);
        return;
    }
    json_begin_object(report->json, NULL);
    json_string(report->json, "name", snapshot->name);
    json_string(report->json, "id", uuid_to_text(id, snapshot->id));
    json_string(report->json, "created", created);
    if (worth)
        json_uint(report->json, "frees", *worth);
    else
        json_string(report->json, "frees", NULL);
    json_end_object(report->json);
}

/* One that is damaged hides no other, and is listed itself, so that it can be deleted. */
static int print_all(struct report *report)
{
    struct history *history = fs_history(report->fs);
    struct snapshot snapshot = {};
    int failure = 0;

    while (history_next(history, snapshot.serial, &snapshot) == 0) {
        uint64_t worth;
        int rc = report_interrupted(report);

        if (rc)
            return rc;
        rc = snapshot_worth(history, &snapshot, WORTH_DROPS_MAX, &worth);
        if (rc)
            failure = error_errno(report->error, rc, "snapshot %s", snapshot.name);
        print_snapshot(report, &snapshot, rc ? NULL : &worth);
    }
    return failure;
}

int report_snapshot_list(struct report *report)
{
    fs_statfs(report->fs, &(struct statvfs){}); /* waits for deletes that are under way */
    if (!report->json)
        fprintf(report->out, ROW_FORMAT "NAME\n", "CREATED", "FREES");
    report_begin_object(report, NULL);
    report_begin_array(report, "snapshots");

    int rc = print_all(report);

    report_end_array(report);
    report_end_object(report);
    return rc;
}
