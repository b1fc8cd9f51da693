/* The report on a whole volume: its identity, its space, and the state of its log and index. */
#include "fs/inspect/report.h"
#include "fs/snapshot/snapshot.h"
#include "journal/inspect.h"
#include "util/uuid.h"

static void show_identity(struct report *report, const struct journal_info *info)
{
    char uuid[UUID_TEXT_SIZE];
    char time[TIME_TEXT_SIZE];

    field_text(report, "label", info->label);
    field_text(report, "uuid", uuid_to_text(uuid, info->uuid));
    field_text(report, "created", time_format(time, info->created, 0));
    field_number(report, "format", info->version);
    field_number(report, "compatible_features", info->compatible);
    field_number(report, "incompatible_features", info->incompatible);
}

static void show_snapshots(struct report *report, const struct journal_info *info)
{
    struct snapshot snapshot = {};
    uint64_t count = 0;

    while (history_next(fs_history(report->fs), snapshot.serial, &snapshot) == 0)
        count++;
    field_bool(report, "snapshots_feature", info->incompatible & JOURNAL_FEATURE_SNAPSHOTS);
    field_number(report, "snapshots", count);
}

static void show_space(struct report *report, const struct journal_info *info)
{
    struct journal_space space;
    struct statvfs df = {0};

    fs_statfs(report->fs, &df);
    journal_get_space(fs_journal(report->fs), &space);
    field_size(report, "size", info->size);
    field_size(report, "capacity", space.capacity * JOURNAL_PAGE_SIZE);
    field_size(report, "available", (uint64_t)df.f_bavail * df.f_frsize);
    field_size(report, "live", space.live * JOURNAL_PAGE_SIZE);
    field_size(report, "held", space.held * JOURNAL_PAGE_SIZE);
    field_size(report, "reserved", space.reserved * JOURNAL_PAGE_SIZE);
    field_size(report, "metadata", space.metadata * JOURNAL_PAGE_SIZE);
}

static void show_log(struct report *report, const struct journal_info *info)
{
    field_size(report, "segment_size", info->segment_size);
    field_number(report, "segments", info->segments);
    field_number(report, "free_segments", info->free_segments);
    field_bool(report, "log_is_device", info->log_is_device);
    field_bool(report, "direct_io", info->direct_io);
    field_bool(report, "closed_cleanly", info->was_clean);
    field_bool(report, "failed", journal_failure(fs_journal(report->fs)) != 0);
    field_number(report, "replayed_commits", info->replayed);
    field_number(report, "next_frame", info->sequence);
    field_number(report, "durable_frame", info->durable);
    field_number(report, "checkpoint_frame", info->checkpoint);
    field_size(report, "index_size", info->index_size);
    field_size(report, "index_used", info->index_used);
    field_size(report, "index_overlay", info->overlay_bytes);
}

int report_super(struct report *report)
{
    struct journal_info info;

    journal_get_info(fs_journal(report->fs), &info);
    report_begin_object(report, NULL);
    show_identity(report, &info);
    show_snapshots(report, &info);
    show_space(report, &info);
    show_log(report, &info);
    report_end_object(report);
    return 0;
}
