/* A journal in a temporary directory, and short ways to use it. A failed call fails the test. */
#ifndef TESTS_JOURNAL_FIXTURE_H
#define TESTS_JOURNAL_FIXTURE_H

#include "journal/disk/device.h"
#include "journal/inspect.h"
#include "tests/support/test.h"
#include "util/macros.h"

#include <errno.h>
#include <stdatomic.h>
#include <string.h>

#define PAGE JOURNAL_PAGE_SIZE

struct fixture {
    char *directory;
    char path[4096];
    struct journal *journal;
    struct journal_options options; /* `manual`, unless the test changes it */
    unsigned format;                /* for reformat: 0 is the newest */
    struct error error;

    /* The filter: each kind of request fails while its flag is set. */
    struct device_filter filter;
    atomic_bool failing[DEVICE_FLUSH + 1];
    atomic_uint requests[DEVICE_FLUSH + 1];
    _Atomic uint64_t bad_block; /* if not 0, reading it fails */
    atomic_uint flush_delay_us; /* in place of the flush: no test here loses the host's cache */
};

/* For cmocka: an open volume of 16 MiB. */
int fixture_setup(void **state);
int fixture_setup_format_1(void **state);
int fixture_teardown(void **state);
#define JOURNAL_TEST(name) cmocka_unit_test_setup_teardown(name, fixture_setup, fixture_teardown)
#define FORMAT_1_TEST(name)                                                                        \
    {#name " (format 1)", name, fixture_setup_format_1, fixture_teardown, NULL}
#define BOTH_FORMATS_TEST(name) JOURNAL_TEST(name), FORMAT_1_TEST(name)

void reformat(struct fixture *fixture, uint64_t size);
int try_open(struct fixture *fixture);
void close_volume(struct fixture *fixture);
void kill_volume(struct fixture *fixture);
void reopen(struct fixture *fixture);
void crash(struct fixture *fixture); /* kills it, and opens it again */

/* Changes a byte of "log" or "index"; a second call changes it back. */
void flip_byte(struct fixture *fixture, const char *file, uint64_t offset);
const char *file_path(struct fixture *fixture, const char *file); /* until the next call */

struct journal_info info_of(struct fixture *fixture);
struct journal_counters counters_of(struct fixture *fixture);
struct journal_space space_of(struct fixture *fixture);
struct journal_chunk_info chunk_of(struct fixture *fixture, uint64_t id);

/* ---- Rows whose key is a number, and whose value follows from a seed ---- */

struct journal_key row_key(uint64_t number);
int put_row(struct journal_update *update, uint64_t number, uint64_t seed, size_t length);
void store_row(struct fixture *fixture, uint64_t number, uint64_t seed, size_t length);
void assert_row(struct fixture *fixture, uint64_t number, uint64_t seed, size_t length);
int find_row(struct fixture *fixture, uint64_t number);

/* ---- Chunks whose page i follows from seed + i. With JOURNAL_COMPRESS, they compress. ---- */

void make_page(uint64_t seed, unsigned flags, uint8_t *page);
struct journal_chunk *append_chunk(struct fixture *fixture, uint64_t seed, unsigned pages,
                                   unsigned flags);
uint64_t adopt_chunk(struct fixture *fixture, struct journal_chunk *chunk);
uint64_t store_chunk(struct fixture *fixture, uint64_t seed, unsigned pages, unsigned flags);
void drop_pages(struct fixture *fixture, uint64_t id, unsigned first, unsigned count);

/* Reads a page, which must be the right one if the read succeeds. */
int read_page(struct fixture *fixture, uint64_t id, unsigned page, uint64_t seed, unsigned flags);

/* Checks the totals and every segment's count against the chunks' rows. */
void assert_counts(struct fixture *fixture);

#endif
