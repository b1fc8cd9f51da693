/* Finds the known word that a mistyped one was meant to be. */
#ifndef UTIL_SUGGEST_H
#define UTIL_SUGGEST_H

#include <stddef.h>

/* Start with `struct suggestion suggestion = {.typed = word};`. The strings are not copied. */
struct suggestion {
    const char *typed; /* anything from its first '=' on is ignored */
    const char *best;  /* NULL while no candidate is near enough */
    size_t distance;
};

void suggestion_offer(struct suggestion *suggestion, const char *candidate);

#endif
