/* The archive fits the space that is promised, whatever the rows. */
#include "journal/check.h"
#include "journal/core/checkpoint.h"
#include "journal/core/state.h"
#include "tests/journal/slots.h"

#include <unistd.h>

/* The volume is kept full, so each shape of row tries the price that it is charged. */
static void churn(struct fixture *fixture, unsigned key_bytes, size_t longest, uint64_t most)
{
    struct expected *expected = expect_nothing(key_bytes + longest, key_bytes);
    uint64_t steps = test_setting("STEPS", 750);
    uint64_t refused = 0;

    reformat(fixture, JOURNAL_MIN_SIZE);
    for (uint64_t step = 1; step <= steps; step++) {
        uint64_t first = random_below(&expected->random, SLOTS);
        uint64_t count = 1 + random_below(&expected->random, most);
        int rc = change(fixture, expected, JOURNAL_NEW, first, count, longest);

        refused += rc == -ENOSPC;
        if (rc == -ENOSPC)
            rc = change(fixture, expected, JOURNAL_REPLACE, random_below(&expected->random, SLOTS),
                        100, 0);
        assert_ok(rc);
        if (step % (steps / 3) == 0) {
            crash_and_lose_index(fixture);
            assert_rows(fixture, expected);
        }
    }
    assert_true(refused > 0);
    assert_totals(fixture);
    assert_true(counters_of(fixture).rebuilds > 0);
    for (uint64_t slot = 0; slot < SLOTS; slot += 100)
        assert_ok(change(fixture, expected, JOURNAL_REPLACE, slot, 100, 0));
    assert_int_equal(space_of(fixture).available, space_of(fixture).capacity);
    crash_and_lose_index(fixture);
    assert_rows(fixture, expected);
}

static void a_volume_full_of_rows_goes_on_changing_and_rebuilds_whole(void **state)
{
    static const struct {
        unsigned key_bytes;
        size_t longest;
        uint64_t most;
    } shapes[] = {{0, 1000, 100}, {290, 400, 100}, {10, JOURNAL_VALUE_MAX, 2}};
    struct fixture *fixture = *state;

    fixture->options.manual = false;
    churn(fixture, 30, 5000, 20);
    fixture->options.manual = true;
    for (uint64_t i = 0; i < ARRAY_COUNT(shapes) && i < test_setting("ARCHIVE_SHAPES", 3); i++)
        churn(fixture, shapes[i].key_bytes, shapes[i].longest, shapes[i].most);
}

static void space_that_rows_gave_back_can_be_filled_with_pages(void **state)
{
    struct fixture *fixture = *state;
    struct expected *expected = expect_nothing(0, 0);
    uint64_t pages = 0;

    reformat(fixture, 40 * MIB);
    for (uint64_t slot = 0; change(fixture, expected, JOURNAL_NEW, slot, 10, 8000) == 0; slot += 10)
        assert_true(slot < SLOTS);
    for (uint64_t slot = 0; slot < SLOTS; slot += 100)
        assert_ok(change(fixture, expected, JOURNAL_REPLACE, slot, 100, 0));
    for (; space_of(fixture).available > 40; pages += 32)
        store_chunk(fixture, pages, 32, 0);
    assert_true(pages > space_of(fixture).capacity * 97 / 100);
    assert_true(archive_segments(fixture, NULL) <= 2);
}

static void an_update_too_large_for_the_free_segments_is_made_again(void **state)
{
    struct fixture *fixture = *state;
    struct expected *expected = expect_nothing(0, 0);
    struct journal_update *update;

    /* One page keeps each segment in use. */
    while (info_of(fixture).free_segments > 4) {
        uint64_t id = store_chunk(fixture, 1, 32, 0);

        drop_pages(fixture, id, 1, 31);
    }
    assert_ok(journal_begin(fixture->journal, JOURNAL_NEW, &update));
    for (uint64_t number = 0; number < 2500; number++)
        assert_ok(put_row(update, number, number, 800));
    assert_int_equal(journal_end(update), JOURNAL_AGAIN);
    assert_rows(fixture, expected);

    assert_ok(journal_begin(fixture->journal, JOURNAL_NEW, &update));
    for (uint64_t number = 0; number < 2500; number++)
        assert_ok(put_row(update, number, number, 800));
    assert_ok(journal_end(update));
    crash_and_lose_index(fixture);
    assert_row(fixture, 2499, 2499, 800);
}

static void values_that_pack_less_well_must_have_room(void **state)
{
    static const uint8_t zeros[60000];
    struct fixture *fixture = *state;
    struct journal_update *update;
    int rc = 0;

    for (uint64_t number = 0; rc == 0; number++) {
        struct journal_key key = row_key(number);

        assert_ok(journal_begin(fixture->journal, JOURNAL_NEW, &update));
        assert_ok(journal_put(update, &key, zeros, sizeof(zeros)));
        rc = journal_end(update);
    }
    assert_ok(journal_begin(fixture->journal, JOURNAL_NEW, &update));
    assert_ok(put_row(update, 0, 1, sizeof(zeros)));
    assert_int_equal(journal_end(update), -ENOSPC);
}

/* Rows lie thick where the sweep is going, so it takes segments long before it frees any. */
static void the_sweep_leaves_the_cleaner_its_room(void **state)
{
    struct fixture *fixture = *state;
    struct expected *expected = expect_nothing(0, 0);
    static uint64_t chunks[SLOTS];
    uint64_t count = 0;

    reformat(fixture, 40 * MIB);
    for (uint64_t slot = 0; slot < 5000; slot += 10)
        assert_ok(change(fixture, expected, JOURNAL_NEW, slot, 10, 1000));
    while (space_of(fixture).available > 2)
        chunks[count++] = store_chunk(fixture, 1, 1, 0);
    for (uint64_t step = 0; step < 3000; step++) {
        uint64_t *chunk = &chunks[random_below(&expected->random, count)];

        assert_ok(journal_reserve(fixture->journal, JOURNAL_REPLACE, 1));
        drop_pages(fixture, *chunk, 0, 1);
        *chunk = adopt_chunk(fixture, append_chunk(fixture, step, 1, 0));
        journal_release(fixture->journal, 1);
        if (step % 500 == 0)
            assert_ok(checkpoint_renew_archive(fixture->journal));
    }
    crash_and_lose_index(fixture);
    assert_rows(fixture, expected);
    assert_totals(fixture);
}

static int cancel(void *context, uint64_t done, uint64_t total)
{
    (void)context;
    (void)done;
    (void)total;
    return -ECANCELED;
}

static void a_repair_that_is_cancelled_trusts_no_count(void **state)
{
    struct fixture *fixture = *state;
    struct journal_examiner examiner = {.tick = cancel};
    struct journal_update *update;
    uint64_t id = store_chunk(fixture, 1, 32, 0);
    uint64_t address = chunk_of(fixture, id).address;

    while (info_of(fixture).free_segments > 27)
        journal_chunk_put(fixture->journal, append_chunk(fixture, 0, 32, 0));
    assert_ok(journal_checkpoint(fixture->journal));
    assert_ok(journal_begin(fixture->journal, JOURNAL_REPLACE, &update));
    assert_ok(update_account(update, address, -32));
    for (uint64_t number = 0; number < 12; number++)
        assert_ok(put_row(update, number, number, 60000));
    assert_ok(journal_end(update));
    segments_pin(&fixture->journal->segments, segment_of(&fixture->journal->volume, address), 0);
    assert_ok(commit_now(fixture->journal));
    kill_volume(fixture);

    assert_int_equal(journal_mend(fixture->path, &examiner, &fixture->error), -ECANCELED);
    fixture->options.read_only = true;
    assert_ok(try_open(fixture));
    assert_ok(read_page(fixture, id, 5, 6, 0));
}

static int fill_tiny(void *context, void *buffer)
{
    memcpy(buffer, context, PAGE);
    return 0;
}

static void a_tiny_chunk_takes_no_block_unless_the_hint_is_wrong(void **state)
{
    struct fixture *fixture = *state;
    struct journal_chunk_spec spec = {.owner = 7, .pages = 1, .tiny_bytes = JOURNAL_TINY_MAX};
    alignas(PAGE) uint8_t page[PAGE] = {0};
    alignas(PAGE) uint8_t copy[PAGE];
    struct journal_update *update;
    struct journal_chunk *chunk;

    memset(page, 'x', JOURNAL_TINY_MAX);
    for (uint64_t live = 0; live < 2; live++) {
        page[PAGE - 1] = (uint8_t)live;
        assert_ok(journal_append(fixture->journal, &spec, fill_tiny, page, &chunk));

        uint64_t id = adopt_chunk(fixture, chunk);
        struct journal_read read = {.chunk = id, .count = 1, .pages = (void *[]){copy}};

        assert_ok(journal_begin(fixture->journal, JOURNAL_NEW, &update));
        assert_ok(journal_reference(update, id, 0, 1, 1));
        assert_ok(journal_end(update));
        drop_pages(fixture, id, 0, 1);
        crash_and_lose_index(fixture);
        assert_int_equal(space_of(fixture).live, live);
        assert_ok(journal_read(fixture->journal, &read, 1));
        assert_memory_equal(copy, page, PAGE);
        assert_totals(fixture);
        drop_pages(fixture, id, 0, 1);
        assert_int_equal(space_of(fixture).metadata, 0);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        JOURNAL_TEST(a_volume_full_of_rows_goes_on_changing_and_rebuilds_whole),
        JOURNAL_TEST(space_that_rows_gave_back_can_be_filled_with_pages),
        JOURNAL_TEST(an_update_too_large_for_the_free_segments_is_made_again),
        JOURNAL_TEST(values_that_pack_less_well_must_have_room),
        JOURNAL_TEST(the_sweep_leaves_the_cleaner_its_room),
        JOURNAL_TEST(a_repair_that_is_cancelled_trusts_no_count),
        JOURNAL_TEST(a_tiny_chunk_takes_no_block_unless_the_hint_is_wrong),
    };

#ifdef __SANITIZE_THREAD__
    cmocka_set_test_filter("a_volume_full_*"); /* no other starts a thread, and they take minutes */
#endif
    return cmocka_run_group_tests(tests, NULL, NULL);
}
