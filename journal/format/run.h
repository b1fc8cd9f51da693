/*
 * A run: changes in order of key, made small. A key leaves out what it shares with the one before,
 * and a value is packed, which leaves out its zero bytes. The archive's frames and the nodes of the
 * index's tree are runs. All functions are pure, and the reader checks every length.
 */
#ifndef JOURNAL_FORMAT_RUN_H
#define JOURNAL_FORMAT_RUN_H

#include "journal/stored.h"

#define RUN_CHANGE_OVERHEAD_MAX 10
#define RUN_CHANGE_MAX (RUN_CHANGE_OVERHEAD_MAX + JOURNAL_KEY_MAX + JOURNAL_VALUE_MAX)

/* The bytes that a run takes for a value. */
size_t packed_length(const void *value, size_t length);

/* What a change is taken to cost in the archive. A large one pays for the room it can waste. */
static inline uint64_t run_price(size_t key_length, size_t packed)
{
    uint64_t bytes = key_length + packed + 5;

    return bytes > 512 ? bytes + bytes / 4 : bytes;
}

/* A change as it lies in a run. */
struct run_change {
    struct journal_key key;
    const uint8_t *stored; /* NULL if the row is deleted */
    size_t packed;         /* the bytes at `stored` */
    size_t length;         /* of the value. It is packed unless the two are equal. */
};

/* Start one as {.bytes = buffer}. The caller sees to it that each change has room. */
struct run_writer {
    uint8_t *bytes;
    size_t length;
    struct journal_key last; /* empty it to make a place where the run can be cut in two */
};

/* `packed` is the packed_length of the value. */
void run_add(struct run_writer *writer, const struct journal_change *change, size_t packed);
void run_copy(struct run_writer *writer, const struct run_change *change);

struct run_reader {
    const uint8_t *next;
    const uint8_t *end;
    struct run_change change; /* the last one read; its key is empty before the first */
};

static inline void run_start(struct run_reader *reader, const uint8_t *bytes, size_t length)
{
    reader->next = bytes;
    reader->end = bytes + length;
    reader->change.key.length = 0;
}

/* Reads a change. Returns 1, 0 at the end, or -EBADMSG. */
int run_next(struct run_reader *reader);

/* From the start, reads all whose keys are below `key`, or with `inclusive` not above it. */
int run_skip(struct run_reader *reader, const struct journal_key *key, bool inclusive);

/* Unpacks as much of the value as `capacity` allows. -EBADMSG if it does not decode. */
int run_value(const struct run_change *change, void *value, size_t capacity);

#endif
