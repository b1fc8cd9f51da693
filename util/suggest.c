#include "util/suggest.h"

#include "util/macros.h"

#include <string.h>

#define WORD_MAX 40

/* Counts insertions, deletions, replacements and swaps of neighbours. */
static size_t edit_distance(const char *a, size_t a_length, const char *b, size_t b_length)
{
    size_t cost[WORD_MAX + 1][WORD_MAX + 1] = {{0}};

    for (size_t i = 0; i <= a_length; i++) {
        for (size_t j = 0; j <= b_length; j++) {
            if (i == 0 || j == 0) {
                cost[i][j] = i + j;
                continue;
            }
            cost[i][j] = min_u64(min_u64(cost[i - 1][j], cost[i][j - 1]) + 1,
                                 cost[i - 1][j - 1] + (a[i - 1] != b[j - 1]));
            if (i > 1 && j > 1 && a[i - 1] == b[j - 2] && a[i - 2] == b[j - 1])
                cost[i][j] = min_u64(cost[i][j], cost[i - 2][j - 2] + 1);
        }
    }
    return cost[a_length][b_length];
}

void suggestion_offer(struct suggestion *suggestion, const char *candidate)
{
    size_t typed_length = strcspn(suggestion->typed, "=");
    size_t length = strlen(candidate);
    size_t distance;

    if (typed_length > WORD_MAX || length > WORD_MAX)
        return;
    distance = edit_distance(suggestion->typed, typed_length, candidate, length);
    if (typed_length >= 3 && strncmp(suggestion->typed, candidate, typed_length) == 0)
        distance = min_u64(distance, 1);
    if (distance > (length + 1) / 3 || (suggestion->best && distance >= suggestion->distance))
        return;
    suggestion->best = candidate;
    suggestion->distance = distance;
}
