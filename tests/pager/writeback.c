/* Query, writeback, zero intervals and resizing: rules P23 to P50, P94 and P95. */
#include "tests/pager/rig.h"

static void p23_the_query_lists_all_that_is_not_clean(TEST_STATE)
{
    rig_open(0, 7);
    supply(0, 6);
    write_pages(rig.vmo, 'X', 0, 1);
    write_pages(rig.vmo, 'X', 2, 1);
    begin(2, 1);
    zero_pages(4, 1);
    assert_dirty("0+1 2+1 4+1z");
    assert_states("DCACzC.");
}

static void p24_ranges_are_maximal_runs_of_one_kind(TEST_STATE)
{
    rig_open(0, 6);
    write_pages(rig.vmo, 'X', 0, 6);
    zero_pages(3, 2);
    begin(1, 1);
    begin(4, 1);
    assert_dirty("0+3 3+2z 5+1");
}

static void p25_actual_and_avail(TEST_STATE)
{
    struct vmo_range ranges[2];
    size_t actual;
    size_t avail;
    rig_open(0, 6);
    for (uint64_t page = 0; page < 6; page += 2)
        write_pages(rig.vmo, 'X', page, 1);
    assert_ok(vmo_query_dirty(rig.vmo, 0, 6 * PAGE, ranges, 2, &actual, &avail));
    assert_int_equal(actual, 2);
    assert_int_equal(avail, 3);
    assert_int_equal(ranges[1].offset, 2 * PAGE);
    assert_ok(vmo_query_dirty(rig.vmo, 3 * PAGE, 3 * PAGE, ranges, 2, &actual, &avail));
    assert_int_equal(avail, 1);
    assert_int_equal(ranges[0].offset, 4 * PAGE);
}

static void p26_no_buffer_and_a_window_past_the_end(TEST_STATE)
{
    size_t actual;
    size_t avail;
    rig_open(0, 1);
    write_pages(rig.vmo, 'X', 0, 1);
    assert_ok(vmo_query_dirty(rig.vmo, 0, PAGE, NULL, 0, &actual, &avail));
    assert_int_equal(actual, 0);
    assert_int_equal(avail, 1);
    assert_int_equal(vmo_query_dirty(rig.vmo, 0, PAGE + 1, NULL, 0, &actual, &avail), -ERANGE);
}

static void p27_the_window_is_rounded_to_pages(TEST_STATE)
{
    struct vmo_range range;
    size_t actual;
    rig_open(0, 4);
    write_pages(rig.vmo, 'X', 0, 4);
    assert_ok(vmo_query_dirty(rig.vmo, 2 * PAGE - 1, 2, &range, 1, &actual, NULL));
    assert_int_equal(range.offset, PAGE);
    assert_int_equal(range.length, 2 * PAGE);
}

static void p28_begin_and_end_skip_other_states(TEST_STATE)
{
    rig_open(0, 4);
    supply(0, 1);
    write_pages(rig.vmo, 'X', 1, 2);
    begin(0, 2);
    assert_states("CAD.");
    end(0, 4);
    assert_states("CCD.");
}

static void p29_a_write_during_writeback_stays_dirty(TEST_STATE)
{
    rig_open(VMO_TRAP_DIRTY, 1);
    supply(0, 1);
    grant(0, 1);
    begin(0, 1);
    grant(0, 1);
    end(0, 1);
    assert_states("D");
    assert_int_equal(rig.released, 1);
    assert_int_equal(stats().granted, 1);
}

static void p30_a_write_that_still_waits_does_not_stop_end(TEST_STATE)
{
    rig_open(VMO_TRAP_DIRTY, 1);
    supply(0, 1);
    grant(0, 1);
    begin(0, 1);
    struct job *writer = start(WRITE, 0, 1);
    expect(PAGER_DIRTY, 0, 1);
    end(0, 1);
    assert_states("C");
    assert_blocked(writer);
    grant(0, 1);
    assert_ok(finish(writer));
    assert_states("D");
}

static void p31_a_failed_flush_is_listed_again(TEST_STATE)
{
    rig_open(VMO_TRAP_DIRTY, 2);
    supply(0, 2);
    grant(0, 2);
    begin(0, 2);
    assert_dirty("0+2");
    grant(1, 1);
    begin(0, 2);
    assert_int_equal(rig.released, 1);
    end(0, 2);
    assert_states("CC");
    assert_int_equal(rig.released, 3);
}

static void p32_begin_for_zeros_skips_pages(TEST_STATE)
{
    rig_open(0, 3);
    zero_pages(0, 3);
    write_pages(rig.vmo, 'X', 1, 1);
    assert_ok(vmo_writeback_begin(rig.vmo, 0, 3 * PAGE, true));
    end(0, 3);
    assert_states(".D.");
}

static void p33_begin_and_end_need_not_pair(TEST_STATE)
{
    rig_open(0, 4);
    write_pages(rig.vmo, 'X', 0, 4);
    zero_pages(1, 2);
    begin(1, 3);
    begin(0, 1);
    end(3, 1);
    end(0, 3);
    assert_states("C..C");
}

static void p35_pins_and_writeback(TEST_STATE)
{
    rig_open(VMO_TRAP_DIRTY, 1);
    supply(0, 1);
    struct job *pin = start(PIN_FOR_WRITE, 0, 1);
    expect(PAGER_DIRTY, 0, 1);
    grant(0, 1);
    assert_ok(finish(pin));
    begin(0, 1);
    assert_states("D");
    vmo_unpin(rig.vmo, 0, PAGE, true);
    begin(0, 1);
    assert_ok(vmo_pin(rig.vmo, 0, PAGE, false));
    end(0, 1);
    evict(0, 1);
    assert_states("C");
    vmo_unpin(rig.vmo, 0, PAGE, false);
    evict(0, 1);
    assert_states(".");
}

static void p37_growth_is_a_dirty_zero_interval(TEST_STATE)
{
    rig_open(VMO_RESIZABLE, 1);
    assert_ok(vmo_set_size(rig.vmo, 3 * PAGE));
    assert_bytes(rig.vmo, '0', PAGE, 2 * PAGE);
    assert_dirty("1+2z");
    expect_no_request();
}

static void p38_only_a_write_into_the_interval_asks(TEST_STATE)
{
    rig_open(VMO_RESIZABLE | VMO_TRAP_DIRTY, 0);
    assert_ok(vmo_set_size(rig.vmo, 2 * PAGE));
    expect_no_request();
    struct job *writer = start_on(rig.vmo, WRITE, 0, 1);
    expect(PAGER_DIRTY, 0, 1);
    grant(0, 1);
    assert_ok(finish(writer));
    assert_bytes(rig.vmo, '0', 1, PAGE);
}

static void p39_a_write_splits_the_interval(TEST_STATE)
{
    rig_open(VMO_RESIZABLE, 0);
    assert_ok(vmo_set_size(rig.vmo, 3 * PAGE));
    begin(0, 3);
    write_pages(rig.vmo, 'X', 1, 1);
    assert_dirty("0+1z 1+1 2+1z");
    end(0, 3);
    assert_dirty("1+1");
}

static void p40_a_cleaned_interval_is_absent(TEST_STATE)
{
    rig_open(VMO_TRAP_DIRTY, 1);
    zero_pages(0, 1);
    struct job *writer = start_on(rig.vmo, WRITE, 0, 1);
    expect(PAGER_DIRTY, 0, 1);
    begin(0, 1);
    end(0, 1);
    assert_int_equal(try_grant(0, 1), -ENOENT);
    expect(PAGER_READ, 0, 1);
    refuse(0, 1, -EIO);
    assert_int_equal(finish(writer), -EIO);
}

static void p43_shrinking_drops_everything_past_the_end(TEST_STATE)
{
    rig_open(VMO_RESIZABLE | VMO_TRAP_DIRTY, 4);
    supply(0, 4);
    grant(1, 2);
    begin(2, 1);
    assert_ok(vmo_set_size(rig.vmo, PAGE));
    assert_dirty("");
    assert_int_equal(rig.released, 2);
    assert_ok(vmo_set_size(rig.vmo, 4 * PAGE));
    assert_pages(rig.vmo, "a000");
}

static void p44_shrinking_wakes_those_past_the_end(TEST_STATE)
{
    rig_open(VMO_RESIZABLE | VMO_TRAP_DIRTY, 5);
    supply(0, 1);
    supply(3, 1);
    struct job *commit = start(COMMIT, 0, 2);
    expect(PAGER_READ, 1, 1);
    struct job *reader = start(READ, 2, 1);
    expect(PAGER_READ, 2, 1);
    struct job *writer = start(WRITE, 3, 1);
    expect(PAGER_DIRTY, 3, 1);
    struct job *zeroer = start_on(rig.vmo, ZERO, 4 * PAGE, 1);
    expect(PAGER_READ, 4, 1);

    assert_ok(vmo_set_size(rig.vmo, PAGE));
    assert_ok(finish(commit));
    assert_int_equal(finish(reader), -ERANGE);
    assert_int_equal(finish(writer), -ERANGE);
    assert_int_equal(finish(zeroer), -ERANGE);
    assert_int_equal(try_supply(2, 1), -ERANGE);
    assert_int_equal(try_grant(3, 1), -ERANGE);
}

static void p45_end_must_be_clipped_after_a_shrink(TEST_STATE)
{
    rig_open(VMO_RESIZABLE, 2);
    write_pages(rig.vmo, 'X', 0, 2);
    begin(0, 2);
    assert_ok(vmo_set_size(rig.vmo, PAGE));
    assert_int_equal(vmo_writeback_end(rig.vmo, 0, 2 * PAGE), -ERANGE);
    assert_states("A");
    end(0, 1);
    assert_states("C");
}

static void p46_resizes_that_are_refused(TEST_STATE)
{
    rig_open(VMO_RESIZABLE, 2);
    supply(0, 2);
    assert_ok(vmo_pin(rig.vmo, PAGE, PAGE, false));
    assert_int_equal(vmo_set_size(rig.vmo, PAGE), -EBADFD);
    assert_int_equal(vmo_size(rig.vmo), 2 * PAGE);
    vmo_unpin(rig.vmo, PAGE, PAGE, false);
    assert_ok(vmo_set_size(rig.vmo, PAGE));

    struct vmo *fixed;
    assert_ok(vmo_create(rig.pager, 0, KEY, PAGE, &fixed));
    assert_int_equal(vmo_set_size(fixed, 0), -EPERM);
    vmo_close(fixed);
}

static void p47_zeroing_whole_pages_asks_nothing(TEST_STATE)
{
    rig_open(VMO_TRAP_DIRTY, 5);
    supply(0, 2);
    grant(1, 1);
    supply_markers(2, 1);
    supply(4, 1);
    assert_ok(vmo_pin(rig.vmo, 4 * PAGE, PAGE, false));
    struct job *zeroer = start(ZERO, 0, 5);
    expect(PAGER_DIRTY, 4, 1);
    grant(4, 1);
    assert_ok(finish(zeroer));
    assert_states("zzmzD");
    assert_pages(rig.vmo, "00000");
}

static void p48_zeroing_part_of_a_page_is_a_write(TEST_STATE)
{
    rig_open(VMO_TRAP_DIRTY, 2);
    struct job *zeroer = start_on(rig.vmo, ZERO, 0, 10);
    expect(PAGER_READ, 0, 1);
    supply(0, 1);
    expect(PAGER_DIRTY, 0, 1);
    grant(0, 1);
    assert_ok(finish(zeroer));
    assert_bytes(rig.vmo, '0', 0, 10);
    assert_bytes(rig.vmo, 'a', 10, PAGE - 10);
    zero_pages(1, 1);
    assert_ok(vmo_zero(rig.vmo, PAGE, 10));
    assert_states("Dz");
}

static void p49_zeroing_releases_a_reader(TEST_STATE)
{
    rig_open(0, 1);
    struct job *reader = start(READ, 0, 1);
    expect(PAGER_READ, 0, 1);
    zero_pages(0, 1);
    finish_reading(reader, "0");
}

static void p50_committing_a_zero_slot_dirties_it(TEST_STATE)
{
    rig_open(VMO_TRAP_DIRTY, 2);
    zero_pages(0, 2);
    struct job *commit = start(COMMIT, 0, 1);
    expect(PAGER_DIRTY, 0, 1);
    grant(0, 1);
    assert_ok(finish(commit));
    assert_dirty("0+1 1+1z");
}

static void p94_discard_brings_back_the_stored_bytes(TEST_STATE)
{
    rig_open(VMO_TRAP_DIRTY, 4);
    supply(0, 2);
    grant(0, 2);
    write_pages(rig.vmo, 'X', 0, 2);
    zero_pages(2, 1);
    supply_markers(3, 1);
    assert_ok(vmo_discard(rig.vmo, PAGE, 3 * PAGE));
    assert_states("D...");
    assert_int_equal(rig.released, 1);
    supply(0, 4);
    assert_pages(rig.vmo, "Xbcd");
}

static void p95_forgetting_writes_keeps_the_bytes(TEST_STATE)
{
    rig_open(VMO_TRAP_DIRTY, 3);
    supply(0, 2);
    grant(0, 2);
    write_pages(rig.vmo, 'X', 0, 2);
    begin(1, 1);
    zero_pages(2, 1);
    assert_ok(vmo_forget_writes(rig.vmo, 0, 3 * PAGE));
    assert_states("CCm");
    assert_pages(rig.vmo, "XX0");
    assert_int_equal(rig.released, 2);
}

static void the_copy_needs_every_slot_to_be_there(TEST_STATE)
{
    char data[3 * PAGE];
    rig_open(0, 3);
    write_pages(rig.vmo, 'X', 0, 1);
    zero_pages(1, 1);
    assert_ok(vmo_writeback_copy(rig.vmo, data, PAGE - 1, 2));
    assert_memory_equal(data, "X", 2);
    assert_int_equal(vmo_writeback_copy(rig.vmo, data, 0, sizeof(data)), -ENOENT);
    expect_no_request();
}

/* A walk over the slots between would never end. */
static void a_huge_vmo_costs_only_its_dirty_pages(TEST_STATE)
{
    const uint64_t last = PAGER_MAX_SIZE / PAGE - 1;
    rig_open(VMO_UNBOUNDED, last + 1);
    write_pages(rig.vmo, 'X', 0, 1);
    write_pages(rig.vmo, 'X', last, 1);
    zero_pages(2, last - 2);
    assert_dirty("0+1 2+2251799813685245z 2251799813685247+1");
    begin(0, last + 1);
    end(0, last + 1);
    assert_dirty("");
    uint64_t length;
    assert_int_equal(vmo_slot_state(rig.vmo, PAGE, &length), VMO_SLOT_ABSENT);
    assert_int_equal(length, (last - 1) * PAGE);
    assert_ok(vmo_discard(rig.vmo, 0, PAGER_MAX_SIZE));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        RULE(p23_the_query_lists_all_that_is_not_clean),
        RULE(p24_ranges_are_maximal_runs_of_one_kind),
        RULE(p25_actual_and_avail),
        RULE(p26_no_buffer_and_a_window_past_the_end),
        RULE(p27_the_window_is_rounded_to_pages),
        RULE(p28_begin_and_end_skip_other_states),
        RULE(p29_a_write_during_writeback_stays_dirty),
        RULE(p30_a_write_that_still_waits_does_not_stop_end),
        RULE(p31_a_failed_flush_is_listed_again),
        RULE(p32_begin_for_zeros_skips_pages),
        RULE(p33_begin_and_end_need_not_pair),
        RULE(p35_pins_and_writeback),
        RULE(p37_growth_is_a_dirty_zero_interval),
        RULE(p38_only_a_write_into_the_interval_asks),
        RULE(p39_a_write_splits_the_interval),
        RULE(p40_a_cleaned_interval_is_absent),
        RULE(p43_shrinking_drops_everything_past_the_end),
        RULE(p44_shrinking_wakes_those_past_the_end),
        RULE(p45_end_must_be_clipped_after_a_shrink),
        RULE(p46_resizes_that_are_refused),
        RULE(p47_zeroing_whole_pages_asks_nothing),
        RULE(p48_zeroing_part_of_a_page_is_a_write),
        RULE(p49_zeroing_releases_a_reader),
        RULE(p50_committing_a_zero_slot_dirties_it),
        RULE(p94_discard_brings_back_the_stored_bytes),
        RULE(p95_forgetting_writes_keeps_the_bytes),
        RULE(the_copy_needs_every_slot_to_be_there),
        RULE(a_huge_vmo_costs_only_its_dirty_pages),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
