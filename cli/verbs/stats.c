#include "cli/common/admin.h"
#include "cli/common/dashboard.h"
#include "cli/common/verb.h"
#include "util/clock.h"
#include "util/json.h"
#include "util/size.h"

#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

#define INTERVAL_MIN 0.01
#define INTERVAL_MAX 86400

/* The mount is open only for a moment, so a watch does not keep it busy. */
static int take_sample(const char *path, struct sample *sample, struct error *error)
{
    struct target target;
    int rc = admin_open_mount(path, &target, error);

    if (rc)
        return rc;
    rc = admin_get_stats(target.fd, &sample->stats, error);
    sample->time = clock_now();
    close(target.fd);
    return rc;
}

static void print_json(struct stats *stats)
{
    struct json json = {.out = stdout};
    char group[32] = "";

    json_begin_object(&json, NULL);
    for (const struct stat_field *field = stat_fields; field->name; field++) {
        size_t length = strcspn(field->name, ".");

        if (strlen(group) != length || strncmp(group, field->name, length) != 0) {
            if (group[0])
                json_end_object(&json);
            snprintf(group, sizeof(group), "%.*s", (int)length, field->name);
            json_begin_object(&json, group);
            if (strcmp(group, "journal") == 0)
                json_double(&json, "write_amplification", stats_write_amplification(stats));
        }
        json_uint(&json, field->name + length + 1, *stat_value(stats, field));
    }
    json_end_object(&json);
    json_end_object(&json);
}

static void print_text(struct stats *stats)
{
    for (const struct stat_field *field = stat_fields; field->name; field++) {
        uint64_t value = *stat_value(stats, field);
        char text[DURATION_TEXT_SIZE];

        printf("%-32s %14" PRIu64, field->name, value);
        if (value && field->unit == STAT_NANOSECONDS)
            printf("  %s", duration_format(text, value));
        else if (value && field->unit != STAT_COUNT)
            printf("  %s",
                   size_format(text, value * (field->unit == STAT_PAGES ? FS_PAGE_SIZE : 1)));
        putchar('\n');
    }
    printf("%-32s %14.2f\n", "journal.write_amplification", stats_write_amplification(stats));
}

static int watch(const struct arguments *arguments, uint64_t interval, uint64_t count)
{
    const struct timespec pause = {(time_t)(interval / SECOND), (long)(interval % SECOND)};
    const char *path = arguments->operands[0];
    struct sample before, now;
    struct error error;

    for (uint64_t i = 0; (count == 0 || i < count) && fflush(stdout) == 0; i++) {
        if (i > 0)
            nanosleep(&pause, NULL);
        if (take_sample(path, &now, &error))
            return fail("%s", error.text);
        if (option_given(arguments, "json"))
            print_json(&now.stats);
        else
            dashboard_draw(path, i > 0 ? &before : &now, &now);
        before = now;
    }
    return EXIT_SUCCESS;
}

static int run_watch(const struct arguments *arguments)
{
    const char *text = option_value(arguments, "interval") ?: "1";
    char *unit;
    double seconds = strtod(text, &unit);
    uint64_t count = 0;
    int status = option_number(arguments, "count", &count);

    if (status)
        return status;
    if ((*unit && strcmp(unit, "s") != 0) || !(seconds >= INTERVAL_MIN && seconds <= INTERVAL_MAX))
        return fail_usage(arguments, "'%s' is not a number of seconds from %g to %d", text,
                          INTERVAL_MIN, INTERVAL_MAX);
    return watch(arguments, (uint64_t)(seconds * SECOND), count);
}

static int run_stats(const struct arguments *arguments)
{
    struct sample sample;
    struct error error;

    if (option_given(arguments, "watch") || option_given(arguments, "interval") ||
        option_given(arguments, "count"))
        return run_watch(arguments);
    if (take_sample(arguments->operands[0], &sample, &error))
        return fail("%s", error.text);
    if (option_given(arguments, "json"))
        print_json(&sample.stats);
    else
        print_text(&sample.stats);
    return EXIT_SUCCESS;
}

const struct verb verb_stats = {
    .name = "stats",
    .summary = "show the counters of a mount",
    .operands = "DIR",
    .description = "Prints every counter of the cache, the pager and the log. Totals count from\n"
                   "the mount. --watch draws the main ones, with their rates, until interrupted.\n",
    .examples = "pagerfs stats --watch ~/mnt\n"
                "pagerfs stats --json ~/mnt\n",
    .options =
        (const struct verb_option[]){
            {"json", 'j', NULL, "print JSON, one line for each sample"},
            {"watch", 'w', NULL, "sample again and again"},
            {"interval", 'i', "SECONDS", "watch, with this pause (default: 1)"},
            {"count", 'c', "COUNT", "watch, and stop after this many samples"},
            {0},
        },
    .min_operands = 1,
    .max_operands = 1,
    .run = run_stats,
};
