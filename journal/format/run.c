#include "journal/format/run.h"

#include "util/bytes.h"
#include "util/macros.h"

#include <errno.h>
#include <string.h>

#define GROUP 8            /* bytes that one byte of bits describes */
#define NUMBER_BYTES_MAX 3 /* no number here reaches 2^21 */
#define SHORT_REST 16

/* ---- Numbers: seven bits in each byte, lowest first. The top bit says that more follow. ---- */

static uint8_t *put_number(uint8_t *to, size_t number)
{
    for (; number >= 0x80; number >>= 7)
        *to++ = (uint8_t)(number | 0x80);
    *to++ = (uint8_t)number;
    return to;
}

/* Returns NULL if there is none, or if `from` is NULL. */
static inline const uint8_t *get_number(const uint8_t *from, const uint8_t *end, size_t *number)
{
    if (from && from < end && *from < 0x80) {
        *number = *from;
        return from + 1;
    }
    *number = 0;
    for (unsigned i = 0; from && from < end && i < NUMBER_BYTES_MAX; i++) {
        *number |= (size_t)(*from & 0x7f) << 7 * i;
        if (*from++ < 0x80)
            return from;
    }
    return NULL;
}

/* ---- Values ---- */

/* Makes each byte 1 or 0, and adds them up in the top one. */
static unsigned count_nonzero_bytes(uint64_t group)
{
    const uint64_t ones = UINT64_MAX / 0xff;
    uint64_t tops = ((group & 0x7f * ones) + 0x7f * ones) | group;

    return (unsigned)((tops >> 7 & ones) * ones >> 56);
}

size_t packed_length(const void *value, size_t length)
{
    const uint8_t *bytes = value;
    size_t packed = divide_up(length, GROUP);
    size_t i = 0;

    for (; i + GROUP <= length; i += GROUP)
        packed += count_nonzero_bytes(get_le64(bytes + i));
    for (; i < length; i++)
        packed += bytes[i] != 0;
    return min_u64(packed, length);
}

static void pack(uint8_t *to, const uint8_t *value, size_t length)
{
    uint8_t *bits = to;

    for (size_t i = 0; i < length; i++) {
        if (i % GROUP == 0) {
            bits = to++;
            *bits = 0;
        }
        if (value[i]) {
            *bits |= (uint8_t)(1U << i % GROUP);
            *to++ = value[i];
        }
    }
}

int run_value(const struct run_change *change, void *value, size_t capacity)
{
    const uint8_t *from = change->stored;
    const uint8_t *end = from + change->packed;
    size_t wanted = min_u64(change->length, capacity);
    uint8_t *to = value;

    if (wanted == 0)
        return 0;
    if (change->packed == change->length) {
        memcpy(to, from, wanted);
        return 0;
    }
    memset(to, 0, wanted);
    for (size_t group = 0; group < wanted; group += GROUP) {
        if (from == end)
            return -EBADMSG;
        for (unsigned bits = *from++; bits; bits &= bits - 1) {
            size_t place = group + (unsigned)__builtin_ctz(bits);

            if (from == end || place >= change->length)
                return -EBADMSG;
            if (place < wanted)
                to[place] = *from;
            from++;
        }
    }
    return wanted < change->length || from == end ? 0 : -EBADMSG;
}

/* ---- Changes ---- */

static inline size_t common_prefix(const uint8_t *a, size_t a_length, const uint8_t *b,
                                   size_t b_length)
{
    size_t most = min_u64(a_length, b_length);
    size_t count = 0;

    while (count < most && a[count] == b[count])
        count++;
    return count;
}

/* Writes all but the value, and returns the place for that. */
static uint8_t *put_head(struct run_writer *writer, const struct journal_change *change,
                         size_t packed)
{
    struct journal_key *last = &writer->last;
    size_t shared = common_prefix(last->bytes, last->length, change->key, change->key_length);
    size_t rest = change->key_length - shared;
    uint8_t *to = writer->bytes + writer->length;

    to = put_number(to, shared);
    to = put_number(to, rest);
    to = put_number(to, change->value ? packed + 1 : 0);
    if (change->value)
        to = put_number(to, change->length - packed);
    memcpy(to, change->key + shared, rest);
    memcpy(last->bytes + shared, change->key + shared, rest);
    last->length = change->key_length;
    writer->length = (size_t)(to - writer->bytes) + rest + packed;
    return to + rest;
}

void run_add(struct run_writer *writer, const struct journal_change *change, size_t packed)
{
    uint8_t *to = put_head(writer, change, packed);

    if (packed < change->length)
        pack(to, change->value, change->length);
    else if (packed)
        memcpy(to, change->value, packed);
}

void run_copy(struct run_writer *writer, const struct run_change *change)
{
    struct journal_change head = {change->key.bytes, change->key.length, change->stored,
                                  change->length};
    uint8_t *to = put_head(writer, &head, change->packed);

    if (change->stored)
        memcpy(to, change->stored, change->packed);
}

struct head {
    size_t shared;
    size_t rest;
    size_t packed;
    size_t saved; /* by packing */
    bool deleted;
    const uint8_t *key; /* its rest, and then the value */
};

static inline int peek(const struct run_reader *reader, struct head *head)
{
    const uint8_t *from = reader->next;

    if (from == reader->end)
        return 0;
    from = get_number(from, reader->end, &head->shared);
    from = get_number(from, reader->end, &head->rest);
    from = get_number(from, reader->end, &head->packed);
    head->deleted = head->packed == 0;
    head->saved = 0;
    if (!head->deleted) {
        head->packed--;
        from = get_number(from, reader->end, &head->saved);
    }
    head->key = from;
    if (!from || head->shared > reader->change.key.length ||
        head->shared + head->rest > JOURNAL_KEY_MAX ||
        head->packed + head->saved > JOURNAL_VALUE_MAX ||
        head->rest + head->packed > (size_t)(reader->end - from))
        return -EBADMSG;
    return 1;
}

static inline void take(struct run_reader *reader, const struct head *head)
{
    struct run_change *change = &reader->change;

    /* Most keys differ from the last in a few bytes, and a copy of fixed length needs no call. */
    if (head->rest <= SHORT_REST && head->shared + SHORT_REST <= JOURNAL_KEY_MAX &&
        reader->end - head->key >= SHORT_REST)
        memcpy(change->key.bytes + head->shared, head->key, SHORT_REST);
    else
        memcpy(change->key.bytes + head->shared, head->key, head->rest);
    change->key.length = head->shared + head->rest;
    change->stored = head->deleted ? NULL : head->key + head->rest;
    change->packed = head->packed;
    change->length = head->packed + head->saved;
    reader->next = head->key + head->rest + head->packed;
}

int run_next(struct run_reader *reader)
{
    struct head head;
    int rc = peek(reader, &head);

    if (rc > 0)
        take(reader, &head);
    return rc;
}

/* A key that shares more with the last one than `key` does is below `key` for the same reason. */
int run_skip(struct run_reader *reader, const struct journal_key *key, bool inclusive)
{
    size_t matched = 0;
    struct head head;
    int rc;

    while ((rc = peek(reader, &head)) > 0) {
        if (head.shared <= matched) {
            const uint8_t *wanted = key->bytes + head.shared;
            size_t left = key->length - head.shared;
            size_t same = common_prefix(head.key, head.rest, wanted, left);

            if (same == left ? same < head.rest || !inclusive
                             : same < head.rest && head.key[same] > wanted[same])
                return 0;
            matched = head.shared + same;
        }
        take(reader, &head);
    }
    return rc;
}
