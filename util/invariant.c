#include "util/invariant.h"

#include "util/log.h"

#include <stdlib.h>

void invariant_broken(const char *file, int line, const char *condition)
{
    log_line(LOG_ERR, "%s:%d: broken invariant: %s", file, line, condition);
    abort();
}
