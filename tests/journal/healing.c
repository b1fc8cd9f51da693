/* Format 2's two copies of every row: each makes the other anew. */
#include "journal/check.h"
#include "journal/format/format_archive.h"
#include "tests/journal/slots.h"

#include <fcntl.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

static void the_log_decides_whatever_time_the_index_is_from(void **state)
{
    struct fixture *fixture = *state;
    struct expected *expected = populate(fixture);
    static struct expected before;

    before = *expected;
    close_volume(fixture);
    copy_within(fixture, "log", "old log");
    copy_within(fixture, "index", "old index");

    /* A little behind, as after a crash: it catches up. */
    open_rebuilding(fixture, 0);
    assert_ok(change(fixture, expected, JOURNAL_REPLACE, 100, 500, 0));
    close_volume(fixture);
    copy_within(fixture, "old index", "index");
    fixture->options.read_only = true;
    open_rebuilding(fixture, 0);
    assert_rows(fixture, expected);
    close_volume(fixture);
    fixture->options.read_only = false;
    open_rebuilding(fixture, 0);
    assert_rows(fixture, expected);

    /* So far behind that the changes since are gone from the log. */
    for (uint64_t slot = 0; slot < 4 * SLOTS; slot += 50)
        assert_ok(change(fixture, expected, JOURNAL_NEW, slot % SLOTS, 50, 200));
    close_volume(fixture);
    copy_within(fixture, "old index", "index");
    open_rebuilding(fixture, 1);
    assert_rows(fixture, expected);

    /* Ahead. */
    close_volume(fixture);
    copy_within(fixture, "old log", "log");
    open_rebuilding(fixture, 1);
    assert_rows(fixture, &before);

    /* Just as far, but by another way. */
    assert_ok(change(fixture, expected, JOURNAL_NEW, 0, 1, 10));
    close_volume(fixture);
    copy_within(fixture, "old log", "log");
    copy_within(fixture, "index", "other index");
    open_rebuilding(fixture, 1);
    assert_ok(change(fixture, &before, JOURNAL_NEW, 1, 1, 10));
    close_volume(fixture);
    copy_within(fixture, "other index", "index");
    open_rebuilding(fixture, 1);
    assert_rows(fixture, &before);
}

static void a_read_only_open_rebuilds_elsewhere(void **state)
{
    struct fixture *fixture = *state;
    struct expected *expected = populate(fixture);
    unsigned writes;

    close_volume(fixture);
    assert_ok(unlink(file_path(fixture, "index")));
    writes = fixture->requests[DEVICE_WRITE];
    fixture->options.read_only = true;
    open_rebuilding(fixture, 1);
    assert_rows(fixture, expected);
    close_volume(fixture);
    assert_int_equal(fixture->requests[DEVICE_WRITE], writes);
    assert_int_equal(access(file_path(fixture, "index"), F_OK), -1);
}

static void a_rebuild_writes_through_no_link(void **state)
{
    struct fixture *fixture = *state;
    struct expected *expected = populate(fixture);
    char *other = strdup(file_path(fixture, "other"));
    struct stat status;

    for (int hard = 0; hard < 2; hard++) {
        close_volume(fixture);
        assert_ok(unlink(file_path(fixture, "index")));
        copy_file("/proc/self/exe", other);
        assert_ok(truncate(other, 12345));
        assert_ok((hard ? link : symlink)(other, file_path(fixture, "index")));
        open_rebuilding(fixture, 1);
        assert_rows(fixture, expected);
        assert_ok(stat(other, &status));
        assert_int_equal(status.st_size, 12345);
    }
    free(other);
}

static void wreck_index(struct fixture *fixture)
{
    for (uint64_t offset = 2 * PAGE + 3000; offset < info_of(fixture).index_used; offset += PAGE)
        flip_byte(fixture, "index", offset);
}

static void damage_to_an_open_index_is_healed_for_readers_and_for_checkpoints(void **state)
{
    struct fixture *fixture = *state;
    struct expected *expected = populate(fixture);

    wreck_index(fixture);
    assert_rows(fixture, expected);
    assert_int_equal(counters_of(fixture).rebuilds, 1);

    for (uint64_t slot = 0; slot < SLOTS; slot += 100)
        assert_ok(change(fixture, expected, JOURNAL_NEW, slot, 1, 200));
    wreck_index(fixture);
    assert_ok(journal_checkpoint(fixture->journal));
    assert_int_equal(counters_of(fixture).rebuilds, 2);
    assert_rows(fixture, expected);

    journal_catch_faults(); /* here, since cmocka sets its own handlers for each test */
    assert_ok(truncate(file_path(fixture, "index"), 0));
    assert_rows(fixture, expected);
    close_volume(fixture);
    open_rebuilding(fixture, 0);
    assert_rows(fixture, expected);
}

static void wreck_archive(struct fixture *fixture)
{
    uint64_t addresses[32];
    uint64_t count = archive_segments(fixture, addresses);

    assert_true(count > 2);
    for (uint64_t i = 0; i < count; i++)
        flip_byte(fixture, "log", addresses[i] * PAGE + 500);
}

static void damage_to_the_archive_is_healed_from_the_index(void **state)
{
    struct fixture *fixture = *state;
    struct expected *expected = populate(fixture);
    unsigned problems = 0;
    struct journal_examiner examiner = {
        .found = count_problem, .tick = ignore_tick, .context = &problems};
    struct journal_view view;

    wreck_archive(fixture);
    assert_ok(journal_verify(fixture->journal, &fixture->error));
    crash_and_lose_index(fixture);
    assert_rows(fixture, expected);

    wreck_archive(fixture);
    close_volume(fixture);
    assert_ok(journal_examine(fixture->path, JOURNAL_TO_CHECK, &examiner, &view, &fixture->error));
    journal_abandon(view.journal);
    assert_int_equal(problems, 1);
    assert_false(view.stale);
    assert_ok(journal_mend(fixture->path, &examiner, &fixture->error));
    assert_ok(unlink(file_path(fixture, "index")));
    open_rebuilding(fixture, 1);
    assert_rows(fixture, expected);
}

static void with_both_copies_damaged_the_index_is_kept_and_answers_what_it_can(void **state)
{
    struct fixture *fixture = *state;
    struct expected *expected = populate(fixture);
    unsigned problems = 0;
    struct journal_examiner examiner = {
        .found = count_problem, .tick = ignore_tick, .context = &problems};
    struct journal_view view;
    uint64_t failed = 0;
    uint64_t found = 0;

    wreck_archive(fixture);
    for (uint64_t page = 200; page < 400; page += 10)
        flip_byte(fixture, "index", page * PAGE + 3500);
    for (uint64_t slot = 0; slot < SLOTS; slot++) {
        struct journal_row row = {.key = slot_key(expected, slot)};
        int rc = journal_get(fixture->journal, NULL, &row);

        assert_true(rc == 0 || rc == -EBADMSG);
        failed += rc != 0;
    }
    assert_in_range(failed, 1, SLOTS / 4);
    assert_int_equal(journal_verify(fixture->journal, &fixture->error), -EBADMSG);
    kill_volume(fixture);

    assert_ok(journal_examine(fixture->path, JOURNAL_TO_CHECK, &examiner, &view, &fixture->error));
    journal_abandon(view.journal);
    assert_true(view.stale);
    assert_ok(journal_mend(fixture->path, &examiner, &fixture->error));
    assert_ok(unlink(file_path(fixture, "index")));
    open_rebuilding(fixture, 1);
    assert_totals(fixture);
    for (uint64_t slot = 0; slot < SLOTS; slot++)
        found += journal_get(fixture->journal, NULL,
                             &(struct journal_row){.key = slot_key(expected, slot)}) == 0;
    assert_true(found > SLOTS - failed);
}

static void one_copy_of_an_anchor_is_enough(void **state)
{
    struct fixture *fixture = *state;
    struct expected *expected = populate(fixture);

    for (unsigned copy = 0; copy < 2; copy++) {
        reopen(fixture);
        reopen(fixture);
        close_volume(fixture);
        flip_byte(fixture, "log", anchor_address(0, copy) * PAGE + 20);
        flip_byte(fixture, "log", anchor_address(1, copy) * PAGE + 20);
        open_rebuilding(fixture, 0);
        assert_rows(fixture, expected);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        JOURNAL_TEST(the_log_decides_whatever_time_the_index_is_from),
        JOURNAL_TEST(a_read_only_open_rebuilds_elsewhere),
        JOURNAL_TEST(a_rebuild_writes_through_no_link),
        JOURNAL_TEST(damage_to_an_open_index_is_healed_for_readers_and_for_checkpoints),
        JOURNAL_TEST(damage_to_the_archive_is_healed_from_the_index),
        JOURNAL_TEST(with_both_copies_damaged_the_index_is_kept_and_answers_what_it_can),
        JOURNAL_TEST(one_copy_of_an_anchor_is_enough),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
