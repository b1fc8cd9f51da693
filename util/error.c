#include "util/error.h"

#include <stdarg.h>
#include <stdio.h>
#include <string.h>

PRINTF_LIKE(3, 0)
static void compose(struct error *error, const char *cause, const char *format, va_list args)
{
    struct error composed;
    size_t used;

    if (!error)
        return;
    vsnprintf(composed.text, sizeof(composed.text), format, args);
    used = strlen(composed.text);
    if (cause && snprintf(composed.text + used, sizeof(composed.text) - used, ": %s", cause) < 0)
        composed.text[used] = '\0';
    *error = composed;
}

int error_set(struct error *error, int code, const char *format, ...)
{
    va_list args;

    va_start(args, format);
    compose(error, NULL, format, args);
    va_end(args);
    return code;
}

int error_errno(struct error *error, int code, const char *format, ...)
{
    char buffer[128];
    va_list args;

    va_start(args, format);
    compose(error, strerror_r(-code, buffer, sizeof(buffer)), format, args);
    va_end(args);
    return code;
}

int error_wrap(struct error *error, int code, const char *format, ...)
{
    va_list args;

    va_start(args, format);
    compose(error, error ? error->text : NULL, format, args);
    va_end(args);
    return code;
}
