/* The order of keys, for the journal and for a layer above that merges ranges of rows. */
#ifndef JOURNAL_KEY_H
#define JOURNAL_KEY_H

#include "journal/journal.h"
#include "util/bytes.h"
#include "util/macros.h"

/* The order of rows: by bytes, and a prefix first. Keys are short, so a call to memcmp is dear. */
static inline int key_compare(const uint8_t *a, size_t a_length, const uint8_t *b, size_t b_length)
{
    size_t length = min_u64(a_length, b_length);
    size_t i = 0;

    for (; i + 8 <= length; i += 8) {
        if (get_be64(a + i) != get_be64(b + i))
            return get_be64(a + i) < get_be64(b + i) ? -1 : 1;
    }
    for (; i < length; i++) {
        if (a[i] != b[i])
            return a[i] < b[i] ? -1 : 1;
    }
    return (a_length > b_length) - (a_length < b_length);
}

static inline int key_order(const struct journal_key *a, const struct journal_key *b)
{
    return key_compare(a->bytes, a->length, b->bytes, b->length);
}

#endif
