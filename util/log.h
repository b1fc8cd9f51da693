/*
 * The process's log. Lines go to standard error until a sink is set, and are escaped, so a file
 * name may be passed as it is. Thread-safe; set the sink before any thread starts.
 */
#ifndef UTIL_LOG_H
#define UTIL_LOG_H

#include "util/error.h"

#include <syslog.h>

/* `priority` is LOG_ERR, LOG_WARNING, LOG_NOTICE or LOG_INFO. `line` has no newline. */
typedef void log_sink(int priority, const char *line);

void log_set_sink(log_sink *sink);
void log_line(int priority, const char *format, ...) PRINTF_LIKE(2, 3);

#endif
