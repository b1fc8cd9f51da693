#include "tests/journal/slots.h"

#include "journal/check.h"
#include "util/macros.h"

#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

struct journal_key slot_key(const struct expected *expected, uint64_t slot)
{
    struct journal_key key = row_key(slot);
    size_t more = expected->key_bytes ? slot * 7 % expected->key_bytes : 0;

    random_fill(&slot, key.bytes + key.length, more);
    key.length += more;
    return key;
}

/* Half of the values have runs of zeros, so that they are packed. */
static void slot_value(uint64_t seed, uint8_t *value, size_t length)
{
    bool sparse = seed % 2;

    random_fill(&seed, value, length);
    for (size_t i = 0; sparse && i < length; i++)
        value[i] = value[i] % 3 ? 0 : value[i];
}

int change(struct fixture *fixture, struct expected *expected, enum journal_claim claim,
           uint64_t first, uint64_t count, size_t longest)
{
    static uint8_t value[JOURNAL_VALUE_MAX];
    uint64_t seed = random_next(&expected->random);
    size_t length = longest ? 1 + random_below(&expected->random, longest) : 0;
    uint64_t end = min_u64(first + count, SLOTS);
    struct journal_update *update;
    int rc;

    do {
        rc = journal_begin(fixture->journal, claim, &update);
        for (uint64_t slot = first; rc == 0 && slot < end; slot++) {
            struct journal_key key = slot_key(expected, slot);

            slot_value(seed + slot, value, length);
            assert_ok(length ? journal_put(update, &key, value, length)
                             : journal_delete(update, &key));
        }
        if (rc == 0)
            rc = journal_end(update);
    } while (rc == JOURNAL_AGAIN);
    for (uint64_t slot = first; rc == 0 && slot < end; slot++) {
        expected->seeds[slot] = seed + slot;
        expected->lengths[slot] = length;
    }
    return rc;
}

struct comparison {
    const struct expected *expected;
    uint64_t slot;
};

static void pass_empty_slots(struct comparison *comparison)
{
    while (comparison->slot < SLOTS && comparison->expected->lengths[comparison->slot] == 0)
        comparison->slot++;
}

static int compare_row(void *context, const struct journal_row *row)
{
    static uint8_t value[JOURNAL_VALUE_MAX];
    struct comparison *comparison = context;
    const struct expected *expected = comparison->expected;
    struct journal_key key;

    pass_empty_slots(comparison);
    assert_true(comparison->slot < SLOTS);
    key = slot_key(expected, comparison->slot);
    assert_int_equal(row->key.length, key.length);
    assert_true(memcmp(row->key.bytes, key.bytes, key.length) == 0);
    assert_int_equal(row->length, expected->lengths[comparison->slot]);
    slot_value(expected->seeds[comparison->slot++], value, row->length);
    assert_true(memcmp(row->value, value, row->length) == 0);
    return 0;
}

void assert_rows(struct fixture *fixture, const struct expected *expected)
{
    struct journal_key first = {.length = 1, .bytes = {JOURNAL_FIRST_USER_KEY}};
    struct comparison comparison = {expected, 0};

    assert_ok(journal_scan(fixture->journal, &first, 0, compare_row, &comparison));
    pass_empty_slots(&comparison);
    assert_int_equal(comparison.slot, SLOTS);
    for (uint64_t slot = 0; slot < SLOTS; slot += 37) {
        struct journal_row row = {.key = slot_key(expected, slot)};

        assert_int_equal(journal_get(fixture->journal, NULL, &row),
                         expected->lengths[slot] ? 0 : -ENOENT);
    }
}

void count_problem(void *context, bool lossy, const char *text)
{
    (void)lossy;
    (void)text;
    ++*(unsigned *)context;
}

int ignore_tick(void *context, uint64_t done, uint64_t total)
{
    (void)context;
    (void)done;
    (void)total;
    return 0;
}

void assert_totals(struct fixture *fixture)
{
    unsigned problems = 0;
    struct journal_examiner examiner = {
        .found = count_problem, .tick = ignore_tick, .context = &problems};

    assert_ok(journal_check(fixture->journal, &examiner));
    assert_int_equal(problems, 0);
}

void open_rebuilding(struct fixture *fixture, uint64_t rebuilds)
{
    if (try_open(fixture))
        fail_msg("%s", fixture->error.text);
    assert_int_equal(counters_of(fixture).rebuilds, rebuilds);
}

void crash_and_lose_index(struct fixture *fixture)
{
    assert_ok(journal_commit(fixture->journal));
    kill_volume(fixture);
    assert_ok(unlink(file_path(fixture, "index")));
    assert_ok(try_open(fixture));
}

struct expected *expect_nothing(uint64_t seed, unsigned key_bytes)
{
    static struct expected expected;

    expected = (struct expected){test_setting("SEED", 1) * 100 + seed, key_bytes, {0}, {0}};
    return &expected;
}

struct expected *populate(struct fixture *fixture)
{
    struct expected *expected = expect_nothing(0, 20);

    for (uint64_t slot = 0; slot < SLOTS; slot += 50)
        assert_ok(change(fixture, expected, JOURNAL_NEW, slot, 50, 200));
    assert_ok(journal_checkpoint(fixture->journal));
    return expected;
}

uint64_t archive_segments(struct fixture *fixture, uint64_t *first_address)
{
    struct journal_segment segment;
    uint64_t count = 0;

    for (uint64_t i = 0; journal_get_segment(fixture->journal, i, &segment) == 0; i++) {
        if (segment.state == JOURNAL_SEGMENT_ARCHIVE && first_address)
            first_address[count] = segment.address;
        count += segment.state == JOURNAL_SEGMENT_ARCHIVE;
    }
    return count;
}

void copy_file(const char *from, const char *to)
{
    int source = open(from, O_RDONLY);
    int target = open(to, O_WRONLY | O_CREAT | O_TRUNC, 0600);

    assert_true(source >= 0 && target >= 0);
    while (copy_file_range(source, NULL, target, NULL, GIB, 0) > 0)
        continue;
    close(source);
    close(target);
}

void copy_within(struct fixture *fixture, const char *from, const char *to)
{
    char *source = strdup(file_path(fixture, from));

    copy_file(source, file_path(fixture, to));
    free(source);
}
