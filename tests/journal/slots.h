/* Rows of many shapes, and what they should be, for the tests of format 2. */
#ifndef TESTS_JOURNAL_SLOTS_H
#define TESTS_JOURNAL_SLOTS_H

#include "tests/journal/fixture.h"

#define SLOTS 20000

/* What each row should be. A length of 0 is no row. */
struct expected {
    uint64_t random;
    unsigned key_bytes;
    uint64_t seeds[SLOTS];
    size_t lengths[SLOTS];
};

struct journal_key slot_key(const struct expected *expected, uint64_t slot);

/* Changes `count` slots from `first` in one update, to values of up to `longest` bytes. */
int change(struct fixture *fixture, struct expected *expected, enum journal_claim claim,
           uint64_t first, uint64_t count, size_t longest);

void assert_rows(struct fixture *fixture, const struct expected *expected);
void count_problem(void *context, bool lossy, const char *text);
int ignore_tick(void *context, uint64_t done, uint64_t total);
void assert_totals(struct fixture *fixture);
void open_rebuilding(struct fixture *fixture, uint64_t rebuilds);
void crash_and_lose_index(struct fixture *fixture);
struct expected *expect_nothing(uint64_t seed, unsigned key_bytes);

/* Enough rows for an archive of several segments, whose sweep is under way. */
struct expected *populate(struct fixture *fixture);

uint64_t archive_segments(struct fixture *fixture, uint64_t *first_address);
void copy_file(const char *from, const char *to);
void copy_within(struct fixture *fixture, const char *from, const char *to);

#endif
