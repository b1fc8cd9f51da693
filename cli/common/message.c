#include "cli/common/verb.h"
#include "util/escape.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

PRINTF_LIKE(2, 0)
static void print_message(const char *cause, const char *format, va_list args)
{
    char *text = NULL;

    if (vasprintf(&text, format, args) < 0)
        text = NULL;
    fflush(stdout);
    fputs("pagerfs: ", stderr);
    escape_print(stderr, text ? text : "out of memory");
    if (cause)
        fprintf(stderr, ": %s", cause);
    fputc('\n', stderr);
    free(text);
}

void notify(const char *format, ...)
{
    va_list args;

    va_start(args, format);
    print_message(NULL, format, args);
    va_end(args);
}

int fail(const char *format, ...)
{
    va_list args;

    va_start(args, format);
    print_message(NULL, format, args);
    va_end(args);
    return EXIT_FAILURE;
}

int fail_errno(int code, const char *format, ...)
{
    va_list args;

    va_start(args, format);
    print_message(strerror(-code), format, args);
    va_end(args);
    return EXIT_FAILURE;
}

int fail_usage(const struct arguments *arguments, const char *format, ...)
{
    va_list args;

    va_start(args, format);
    print_message(NULL, format, args);
    va_end(args);
    fprintf(stderr, "Try '%s%s --help'.\n", verb_prefix(arguments->verb), arguments->verb->name);
    return arguments->verb->usage_status ?: EXIT_USAGE;
}

const char *verb_prefix(const struct verb *verb)
{
    return verb->flags & VERB_HELPER ? "" : "pagerfs ";
}

int failure_status(const struct verb *verb)
{
    return verb->failure_status ?: EXIT_FAILURE;
}
