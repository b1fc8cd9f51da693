/* Streams: rules P76 to P82. */
#include "tests/pager/rig.h"

static void open_stream(unsigned options, uint64_t pages)
{
    rig_open(VMO_UNBOUNDED | options, pages);
}

static void p76_a_write_refused_part_way_is_short(TEST_STATE)
{
    open_stream(VMO_TRAP_DIRTY, 0);
    struct job *writer = start(STREAM_WRITE, 0, 2);
    expect(PAGER_DIRTY, 0, 2);
    refuse(1, 1, -ENOSPC);
    grant(0, 1);
    expect(PAGER_DIRTY, 1, 1);
    refuse(1, 1, -ENOSPC);
    assert_int_equal(finish(writer), PAGE);
    assert_int_equal(vmo_stream_size(rig.vmo), PAGE);
}

static void p77_a_write_that_stores_nothing_fails(TEST_STATE)
{
    open_stream(VMO_TRAP_DIRTY, 0);
    struct job *writer = start(STREAM_WRITE, 5, 1);
    expect(PAGER_DIRTY, 5, 1);
    refuse(5, 1, -ENOSPC);
    assert_int_equal(finish(writer), -ENOSPC);
    assert_int_equal(vmo_stream_size(rig.vmo), 0);
    assert_dirty("");
}

static void p77_reads_stop_at_the_stream_size(TEST_STATE)
{
    char data[8];
    open_stream(0, 0);
    assert_int_equal(vmo_stream_write(rig.vmo, "hello", 0, 5), 5);
    assert_int_equal(vmo_stream_read(rig.vmo, data, 3, sizeof(data)), 2);
    assert_memory_equal(data, "lo", 2);
    assert_int_equal(vmo_stream_read(rig.vmo, data, 5, sizeof(data)), 0);
    assert_int_equal(vmo_stream_read(rig.vmo, data, UINT64_MAX, sizeof(data)), 0);
}

static void p78_the_size_follows_the_data(TEST_STATE)
{
    open_stream(VMO_TRAP_DIRTY, 0);
    struct job *writer = start(STREAM_WRITE, 2, 300);
    expect(PAGER_DIRTY, 2, 256);
    assert_int_equal(vmo_stream_size(rig.vmo), 0);
    grant(2, 256);
    expect(PAGER_DIRTY, 258, 44);
    assert_int_equal(vmo_stream_size(rig.vmo), 258 * PAGE);
    grant(258, 44);
    assert_int_equal(finish(writer), 300 * PAGE);
    assert_dirty("0+2z 2+300");
    assert_pages(rig.vmo, "00W");
}

static void p79_appends_take_turns(TEST_STATE)
{
    open_stream(VMO_TRAP_DIRTY, 1);
    struct job *first = start_on(rig.vmo, APPEND, 0, 100);
    expect(PAGER_DIRTY, 1, 1);
    struct job *second = start_on(rig.vmo, APPEND, 0, 50);
    assert_blocked(second);
    grant(1, 1);
    assert_int_equal(finish(first), 100);
    assert_int_equal(finish(second), 50);
    assert_int_equal(vmo_stream_size(rig.vmo), PAGE + 150);
    assert_bytes(rig.vmo, 'W', PAGE, 150);
    expect_no_request();
}

static void p80_past_the_stream_size_are_clean_zeros(TEST_STATE)
{
    open_stream(VMO_TRAP_DIRTY, 1);
    assert_bytes(rig.vmo, '0', PAGE, 3 * PAGE);
    assert_dirty("");
    assert_ok(vmo_set_stream_size(rig.vmo, 3 * PAGE));
    assert_dirty("1+2z");
    expect_no_request();
}

static void p81_a_size_change_zeroes_all_past_the_smaller(TEST_STATE)
{
    open_stream(0, 1);
    write_pages(rig.vmo, 'X', 0, 4);
    assert_ok(vmo_set_stream_size(rig.vmo, 2 * PAGE));
    assert_pages(rig.vmo, "X000");
    assert_dirty("0+1 1+1z");
    begin(0, 2);
    end(0, 2);
    assert_ok(vmo_set_stream_size(rig.vmo, 10));
    assert_dirty("0+1");
    assert_bytes(rig.vmo, '0', 10, PAGE);

    write_pages(rig.vmo, 'Y', 0, 3);
    assert_int_equal(vmo_stream_write(rig.vmo, "Z", 2 * PAGE + 1, 1), 1);
    assert_bytes(rig.vmo, '0', 10, 2 * PAGE - 9);
}

static void p82_a_write_and_a_truncation_take_turns(TEST_STATE)
{
    open_stream(VMO_TRAP_DIRTY, 2);
    struct job *writer = start(STREAM_WRITE, 0, 2);
    expect(PAGER_DIRTY, 0, 2);
    struct job *truncation = start(SET_STREAM_SIZE, 1, 0);
    assert_blocked(truncation);
    grant(0, 2);
    assert_int_equal(finish(writer), 2 * PAGE);
    assert_ok(finish(truncation));
    assert_int_equal(vmo_stream_size(rig.vmo), PAGE);
    assert_pages(rig.vmo, "W0");
}

static void an_adopted_size_dirties_nothing(TEST_STATE)
{
    open_stream(VMO_TRAP_DIRTY, 3);
    supply(0, 3);
    grant(2, 1);
    assert_ok(vmo_adopt_stream_size(rig.vmo, 10));
    assert_ok(vmo_adopt_stream_size(rig.vmo, 3 * PAGE));
    assert_states("C..");
    assert_bytes(rig.vmo, '0', 10, PAGE - 10);
    assert_int_equal(rig.released, 1);
    assert_false(take_modified());
}

static void a_bounded_stream_stops_at_the_size(TEST_STATE)
{
    rig_open(0, 1);
    assert_int_equal(finish(start(STREAM_WRITE, 0, 2)), PAGE);
    assert_int_equal(finish(start(APPEND, 0, 1)), -ERANGE);
    assert_int_equal(vmo_set_stream_size(rig.vmo, PAGE + 1), -ERANGE);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        RULE(p76_a_write_refused_part_way_is_short),
        RULE(p77_a_write_that_stores_nothing_fails),
        RULE(p77_reads_stop_at_the_stream_size),
        RULE(p78_the_size_follows_the_data),
        RULE(p79_appends_take_turns),
        RULE(p80_past_the_stream_size_are_clean_zeros),
        RULE(p81_a_size_change_zeroes_all_past_the_smaller),
        RULE(p82_a_write_and_a_truncation_take_turns),
        RULE(an_adopted_size_dirties_nothing),
        RULE(a_bounded_stream_stops_at_the_size),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
