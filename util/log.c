#include "util/log.h"

#include "util/escape.h"

#include <stdarg.h>
#include <stdio.h>

static void to_stderr(int priority, const char *line)
{
    (void)priority;
    fprintf(stderr, "pagerfs: %s\n", line);
}

static log_sink *current_sink = to_stderr;

void log_set_sink(log_sink *sink)
{
    current_sink = sink;
}

void log_line(int priority, const char *format, ...)
{
    char raw[1024];
    char escaped[ESCAPED_SIZE(sizeof(raw))];
    va_list args;

    va_start(args, format);
    vsnprintf(raw, sizeof(raw), format, args);
    va_end(args);
    current_sink(priority, escape_text(escaped, sizeof(escaped), raw));
}
