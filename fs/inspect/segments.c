/* The report on the log's segments: a cell for each, as tall as it is full. */
#include "fs/inspect/report.h"
#include "journal/inspect.h"
#include "util/macros.h"
#include "util/size.h"

#include <inttypes.h>

#define MARGIN 9
#define LEVELS 8
#define BAR_COLUMNS 40

static const struct symbol states[] = {
    [JOURNAL_SEGMENT_FREE] = {"free", ".", COLOR_FAINT},
    [JOURNAL_SEGMENT_HEAD] = {"head", "H", COLOR_RED},
    [JOURNAL_SEGMENT_COLD] = {"cold", "C", COLOR_BLUE},
    [JOURNAL_SEGMENT_USED] = {"used", NULL, COLOR_GREEN},
    [JOURNAL_SEGMENT_DRAINED] = {"drained", "-", COLOR_YELLOW},
    [JOURNAL_SEGMENT_ARCHIVE] = {"archive", "A", COLOR_BLUE},
};

static const char *level_glyph(const struct report *report, unsigned level)
{
    static const char *const blocks[LEVELS] = {"▁", "▂", "▃", "▄", "▅", "▆", "▇", "█"};
    static const char *const digits[LEVELS] = {"1", "2", "3", "4", "5", "6", "7", "8"};

    return (report->request->style.unicode ? blocks : digits)[level];
}

static void list_segments(struct report *report, const struct journal_info *info)
{
    struct json *json = report->json;
    struct journal_segment segment;

    json_begin_object(json, NULL);
    json_uint(json, "segment_size", info->segment_size);
    json_begin_array(json, "segments");
    for (uint64_t i = 0; journal_get_segment(fs_journal(report->fs), i, &segment) == 0; i++) {
        json_begin_object(json, NULL);
        json_uint(json, "number", i);
        json_string(json, "state", states[segment.state].name);
        json_uint(json, "address", segment.address);
        json_uint(json, "pages", segment.pages);
        json_uint(json, "live_pages", segment.live);
        json_uint(json, "age", segment.age);
        json_end_object(json);
    }
    json_end_array(json);
    json_end_object(json);
}

/* Counts the used segments of each level. */
static void draw_map(struct report *report, uint64_t used[LEVELS])
{
    unsigned width = report_map_width(report, MARGIN);
    struct journal_segment segment;

    for (uint64_t i = 0; journal_get_segment(fs_journal(report->fs), i, &segment) == 0; i++) {
        const struct symbol *state = &states[segment.state];
        uint64_t eighths = divide_up((uint64_t)segment.live * LEVELS, segment.pages);
        unsigned level = min_u64(max_u64(eighths, 1), LEVELS) - 1;

        if (i % width == 0)
            fprintf(report->out, "\n%*" PRIu64 " ", MARGIN - 1, i);
        report_print(report, state->color, state->glyph ?: level_glyph(report, level));
        used[level] += segment.state == JOURNAL_SEGMENT_USED;
    }
    fputs("\n\n", report->out);
}

static void draw_legend(struct report *report)
{
    struct symbol legend[ARRAY_COUNT(states)];
    char range[16];

    snprintf(range, sizeof(range), "%s..%s", level_glyph(report, 0),
             level_glyph(report, LEVELS - 1));
    for (size_t i = 0; i < ARRAY_COUNT(states); i++)
        legend[i] = states[i];
    legend[JOURNAL_SEGMENT_USED].glyph = range;
    legend[JOURNAL_SEGMENT_USED].name = "eighths live";
    fprintf(report->out, "%*s", MARGIN, "");
    style_legend(report->out, &report->request->style, legend, ARRAY_COUNT(legend));
}

static void draw_histogram(struct report *report, const uint64_t used[LEVELS])
{
    uint64_t most = 0;

    for (unsigned level = 0; level < LEVELS; level++)
        most = max_u64(most, used[level]);
    if (most == 0)
        return;
    fputc('\n', report->out);
    report_print(report, COLOR_BOLD, "live, up to  segments\n");
    for (unsigned level = 0; level < LEVELS; level++) {
        fprintf(report->out, "%10u%% %9" PRIu64 "%s", (level + 1) * 100 / LEVELS, used[level],
                used[level] ? " " : "");
        for (uint64_t i = 0; i < divide_up(used[level] * BAR_COLUMNS, most); i++)
            report_print(report, COLOR_GREEN, report->request->style.unicode ? "■" : "#");
        fputc('\n', report->out);
    }
}

int report_segments(struct report *report)
{
    uint64_t used[LEVELS] = {0};
    char size[SIZE_TEXT_SIZE];
    struct journal_info info;

    journal_get_info(fs_journal(report->fs), &info);
    if (report->json) {
        list_segments(report, &info);
        return 0;
    }
    fprintf(report->out, "%" PRIu64 " segments of %s, %" PRIu64 " free\n", info.segments,
            size_format(size, info.segment_size), info.free_segments);
    draw_map(report, used);
    draw_legend(report);
    draw_histogram(report, used);
    return 0;
}
