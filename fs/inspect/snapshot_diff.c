/* The paths that differ between two snapshots, or between one and the live tree: a line for each.
 */
#include "fs/inspect/report.h"
#include "fs/snapshot/diff.h"
#include "fs/snapshot/snapshot.h"
#include "util/escape.h"

#include <errno.h>

static const struct symbol kinds[] = {
    [DIFF_ADDED] = {"added", "+", COLOR_GREEN},
    [DIFF_REMOVED] = {"removed", "-", COLOR_RED},
    [DIFF_MODIFIED] = {"modified", "M", COLOR_YELLOW},
    [DIFF_RENAMED] = {"renamed", "R", COLOR_CYAN},
};

static void print_text(struct report *report, const struct diff_change *change)
{
    report_print(report, kinds[change->kind].color, kinds[change->kind].glyph);
    fputc('\t', report->out);
    escape_print(report->out, change->path);
    if (change->new_path) {
        fputs(" -> ", report->out);
        escape_print(report->out, change->new_path);
    }
    fputc('\n', report->out);
}

static void print_json(struct json *json, const struct diff_change *change)
{
    json_begin_object(json, NULL);
    json_string(json, "change", kinds[change->kind].name);
    json_string(json, "type", report_type_name(change->type));
    json_string(json, "path", change->path);
    if (change->new_path)
        json_string(json, "new_path", change->new_path);
    json_end_object(json);
}

static int print_change(void *context, const struct diff_change *change)
{
    struct report *report = context;

    if (report->json)
        print_json(report->json, change);
    else
        print_text(report, change);
    return report_interrupted(report);
}

static int find_scene(struct report *report, const char *name, struct scene *scene)
{
    struct snapshot snapshot;
    int rc = snapshot_find(report->fs, name, &snapshot, report->error);

    if (rc == 0)
        *scene = scene_of_snapshot(fs_history(report->fs), &snapshot);
    return rc;
}

int report_snapshot_diff(struct report *report)
{
    const char *names = report->request->path;
    const char *slash = strchr(names, '/');
    struct scene new = scene_of_live(fs_history(report->fs));
    struct scene old;
    char name[FS_NAME_MAX + 1];

    if (!slash || slash - names > FS_NAME_MAX)
        return error_set(report->error, -EINVAL, "a diff needs OLD/NEW or OLD/");
    snprintf(name, sizeof(name), "%.*s", (int)(slash - names), names);

    int rc = find_scene(report, name, &old);

    if (rc || (slash[1] && (rc = find_scene(report, slash + 1, &new)) != 0))
        return rc;
    rc = snapshot_diff(&old, &new, print_change, report);
    if (rc == -ESTALE)
        return error_set(report->error, rc, "a snapshot was deleted during the comparison");
    return rc ? error_errno(report->error, rc, "cannot compare with snapshot %s", name) : 0;
}
