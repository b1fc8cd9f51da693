/* Turning a volume of format 1 into one of format 2. */
#include "journal/format/format.h"
#include "journal/index/index.h"
#include "tests/journal/slots.h"

#include <fcntl.h>
#include <unistd.h>

static struct journal_upgraded upgrade(struct fixture *fixture)
{
    struct journal_upgraded result;

    if (journal_upgrade(fixture->path, &fixture->options, &result, &fixture->error))
        fail_msg("%s", fixture->error.text);
    assert_ok(unlink(file_path(fixture, "index")));
    open_rebuilding(fixture, 1);
    assert_int_equal(info_of(fixture).version, 2);
    assert_totals(fixture);
    return result;
}

static void an_upgrade_keeps_every_row_and_grows_only_a_full_volume(void **state)
{
    struct fixture *fixture = *state;
    struct expected *expected = populate(fixture);

    assert_ok(change(fixture, expected, JOURNAL_REPLACE, 10, 10, 0));
    assert_ok(journal_commit(fixture->journal));
    kill_volume(fixture);
    assert_int_equal(upgrade(fixture).added, 0);
    assert_rows(fixture, expected);
    close_volume(fixture);
    assert_int_equal(upgrade(fixture).from, 2);

    reformat(fixture, JOURNAL_MIN_SIZE);
    expected = expect_nothing(0, 0);
    for (uint64_t slot = 0; change(fixture, expected, JOURNAL_NEW, slot, 10, 3000) == 0; slot += 10)
        assert_true(slot < SLOTS);
    close_volume(fixture);
    assert_true(upgrade(fixture).added > 0);
    assert_rows(fixture, expected);
    assert_ok(journal_reserve(fixture->journal, JOURNAL_REPLACE, space_of(fixture).standing));
}

/* As a crash between the two superblocks leaves it: the second and the index are of format 1. */
static void half_upgrade(struct fixture *fixture)
{
    off_t second = (off_t)(superblock_address(1) * PAGE);
    uint8_t block[PAGE];
    int fd = open(file_path(fixture, "log"), O_RDWR);

    close_volume(fixture);
    copy_within(fixture, "index", "flat index");
    assert_int_equal(pread(fd, block, PAGE, second), PAGE);
    upgrade(fixture);
    close_volume(fixture);
    assert_int_equal(pwrite(fd, block, PAGE, second), PAGE);
    copy_within(fixture, "flat index", "index");
    close(fd);
}

static void an_open_levels_the_superblocks_before_it_replaces_a_flat_index(void **state)
{
    struct fixture *fixture = *state;
    struct index *flat;

    store_row(fixture, 1, 1, 10);
    half_upgrade(fixture);
    fixture->failing[DEVICE_FLUSH] = true;
    assert_int_equal(try_open(fixture), -EIO);
    fixture->failing[DEVICE_FLUSH] = false;
    assert_ok(index_open(file_path(fixture, "index"), true, &flat, NULL));
    index_close(flat);

    /* Its one write went to the older copy. */
    flip_byte(fixture, "log", 20);
    open_rebuilding(fixture, 1);
    assert_int_equal(info_of(fixture).version, 2);
    assert_row(fixture, 1, 1, 10);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        FORMAT_1_TEST(an_upgrade_keeps_every_row_and_grows_only_a_full_volume),
        FORMAT_1_TEST(an_open_levels_the_superblocks_before_it_replaces_a_flat_index),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
