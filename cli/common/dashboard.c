#include "cli/common/dashboard.h"

#include "fs/inspect/style.h"
#include "util/clock.h"
#include "util/escape.h"
#include "util/macros.h"
#include "util/size.h"

#include <inttypes.h>

#define BAR_CELLS 44

struct frame {
    struct style style;
    const struct stats *before;
    const struct stats *now;
    double seconds;
};

struct share {
    struct symbol symbol;
    uint64_t pages;
};

/* A line of the table of rates. */
struct rate {
    const char *label;
    size_t offset;
    bool is_bytes;
};

static const struct rate rates[][2] = {
    {{"READ", STAT_AT(pager.requests[PAGER_READ]), false}, {"read", STAT_AT(fs.bytes_read), true}},
    {{"DIRTY", STAT_AT(pager.requests[PAGER_DIRTY]), false},
     {"written", STAT_AT(fs.bytes_written), true}},
    {{"WRITEBACK", STAT_AT(pager.requests[PAGER_WRITEBACK]), false},
     {"from the log", STAT_AT(journal.read_bytes), true}},
    {{"evictions", STAT_AT(pager.evictions), false},
     {"to the log", STAT_AT(journal.written_bytes), true}},
    {{"commits", STAT_AT(journal.commits), false},
     {"by cleaner", STAT_AT(journal.cleaner_bytes), true}},
    {{"checkpoints", STAT_AT(journal.checkpoints), false},
     {"cleanings", STAT_AT(journal.segments_cleaned), false}},
};

static void draw_bar(const struct frame *frame, const char *label, const struct share *shares,
                     size_t count, uint64_t whole)
{
    char used_text[SIZE_TEXT_SIZE], whole_text[SIZE_TEXT_SIZE];
    uint64_t used = 0;
    uint64_t cell = 0;

    printf("%-7s[", label);
    for (size_t i = 0; i < count; i++) {
        used += shares[i].pages;
        for (; cell < BAR_CELLS && cell * whole < used * BAR_CELLS; cell++)
            style_print(stdout, &frame->style, shares[i].symbol.color, shares[i].symbol.glyph);
    }
    printf("%*s] %s of %s\n%6s", (int)(BAR_CELLS - cell), "",
           size_format(used_text, used * FS_PAGE_SIZE),
           size_format(whole_text, whole * FS_PAGE_SIZE), "");
    for (size_t i = 0; i < count; i++) {
        fputs("  ", stdout);
        style_print(stdout, &frame->style, shares[i].symbol.color, shares[i].symbol.glyph);
        printf(" %s %" PRIu64, shares[i].symbol.name, shares[i].pages);
    }
    fputs("  (pages)\n", stdout);
}

static void draw_bars(const struct frame *frame)
{
    const struct pager_stats *pager = &frame->now->pager;
    const struct journal_space *space = &frame->now->space;
    const struct share cache[] = {
        {{"Dirty", "D", COLOR_RED}, pager->dirty_pages},
        {{"AwaitingClean", "A", COLOR_YELLOW}, pager->awaiting_clean_pages},
        {{"Clean", "c", COLOR_GREEN}, pager->clean_pages},
    };
    const struct share pool[] = {{{"in use", "D", COLOR_RED}, pager->pool_used}};
    const struct share log[] = {
        {{"live", "#", COLOR_BLUE}, space->live},
        {{"metadata", "m", COLOR_MAGENTA}, space->metadata},
        {{"held", "h", COLOR_CYAN}, space->held},
        {{"reserved", "r", COLOR_YELLOW}, space->reserved},
    };

    draw_bar(frame, "cache", cache, ARRAY_COUNT(cache), pager->cache_pages);
    draw_bar(frame, "pool", pool, ARRAY_COUNT(pool), pager->pool_limit);
    draw_bar(frame, "space", log, ARRAY_COUNT(log), space->capacity);
}

static uint64_t value_at(const struct stats *stats, size_t offset)
{
    return *(const uint64_t *)((const char *)stats + offset);
}

/* Counters start again if the volume is mounted anew between two samples. */
static uint64_t growth(const struct frame *frame, size_t offset)
{
    uint64_t now = value_at(frame->now, offset);

    return now - min_u64(now, value_at(frame->before, offset));
}

static void print_amount(uint64_t value, bool is_bytes)
{
    char text[SIZE_TEXT_SIZE];

    if (is_bytes)
        printf(" %11s", size_format(text, value));
    else
        printf(" %11" PRIu64, value);
}

static void draw_rate(const struct frame *frame, const struct rate *rate)
{
    printf("%-12s", rate->label);
    if (frame->seconds > 0)
        print_amount((uint64_t)((double)growth(frame, rate->offset) / frame->seconds),
                     rate->is_bytes);
    else
        printf(" %11s", "-");
    print_amount(value_at(frame->now, rate->offset), rate->is_bytes);
}

static void draw_rates(const struct frame *frame)
{
    style_print(stdout, &frame->style, COLOR_BOLD,
                "                a second       total                     a second       total");
    putchar('\n');
    for (size_t i = 0; i < ARRAY_COUNT(rates); i++) {
        draw_rate(frame, &rates[i][0]);
        fputs("     ", stdout);
        draw_rate(frame, &rates[i][1]);
        putchar('\n');
    }
}

static const char *mean_time(char text[DURATION_TEXT_SIZE], uint64_t total, uint64_t count)
{
    return count ? duration_format(text, total / count) : "-";
}

static void draw_costs(const struct frame *frame)
{
    const struct journal_counters *journal = &frame->now->journal;
    char recent[DURATION_TEXT_SIZE], mean[DURATION_TEXT_SIZE], worst[DURATION_TEXT_SIZE];

    printf("%-21s%s now, %s on average, %s at worst\n", "flush latency",
           mean_time(recent, growth(frame, STAT_AT(journal.flush_ns)),
                     growth(frame, STAT_AT(journal.flushes))),
           mean_time(mean, journal->flush_ns, journal->flushes),
           mean_time(worst, journal->longest_flush_ns, journal->flushes > 0));
    printf("%-21s%" PRIu64 ", the longest %s\n", "stalls", journal->stalls,
           mean_time(worst, journal->longest_stall_ns, journal->stalls > 0));
    printf("%-21s%.2f\n", "write amplification", stats_write_amplification(frame->now));
    printf("%-21s%" PRIu64 " of %" PRIu64 "\n", "free segments", frame->now->volume.free_segments,
           frame->now->volume.segments);
}

void dashboard_draw(const char *title, const struct sample *before, const struct sample *now)
{
    struct frame frame = {style_of(stdout), &before->stats, &now->stats,
                          (double)(now->time - before->time) / SECOND};

    if (frame.style.cursor)
        fputs("\033[H\033[J", stdout);
    else if (before != now)
        putchar('\n');
    escape_print(stdout, title);
    if (now->stats.failed)
        style_print(stdout, &frame.style, COLOR_RED, "  READ-ONLY: a flush has failed");
    if (now->stats.journal.bad_pages)
        style_print(stdout, &frame.style, COLOR_RED, "  DAMAGED PAGES were read");
    fputs("\n\n", stdout);
    draw_bars(&frame);
    putchar('\n');
    draw_rates(&frame);
    putchar('\n');
    draw_costs(&frame);
}
