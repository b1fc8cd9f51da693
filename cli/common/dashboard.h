/* The screen of `stats --watch`. */
#ifndef CLI_COMMON_DASHBOARD_H
#define CLI_COMMON_DASHBOARD_H

#include "fs/inspect/stats.h"

struct sample {
    uint64_t time;
    struct stats stats;
};

/*
 * Draws `now`, with rates since `before`, which is the same sample for the first frame. On a
 * terminal each frame replaces the last; elsewhere it follows it.
 */
void dashboard_draw(const char *title, const struct sample *before, const struct sample *now);

#endif
