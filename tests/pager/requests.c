/* Supply, trap and fail: rules P1 to P22, and fills. */
#include "tests/pager/rig.h"

#include <string.h>

static void p1_an_absent_page_is_read_even_to_write_it(TEST_STATE)
{
    rig_open(0, 2);
    struct job *reader = start(READ, 0, 1);
    expect(PAGER_READ, 0, 1);
    assert_blocked(reader);
    supply(0, 1);
    finish_reading(reader, "a");
    assert_states("C.");

    struct job *writer = start_on(rig.vmo, WRITE, PAGE, 1);
    expect(PAGER_READ, 1, 1);
    supply(1, 1);
    assert_ok(finish(writer));
    assert_bytes(rig.vmo, 'b', PAGE + 1, PAGE - 1);
}

static void p2_supply_fills_only_absent_slots(TEST_STATE)
{
    rig_open(0, 4);
    write_pages(rig.vmo, 'X', 0, 1);
    supply_markers(1, 1);
    zero_pages(2, 1);
    supply(0, 4);
    assert_states("DmzC");
    assert_pages(rig.vmo, "X00d");
}

static void p3_a_hole_is_a_clean_marker(TEST_STATE)
{
    rig_open(0, 2);
    supply_markers(0, 2);
    assert_pages(rig.vmo, "00");
    assert_states("mm");
    assert_dirty("");
    assert_int_equal(stats().clean_pages, 0);
}

static void p4_one_read_for_each_absent_run(TEST_STATE)
{
    rig_open(0, 6);
    supply(3, 1);
    struct job *reader = start(READ, 0, 6);
    expect(PAGER_READ, 0, 3);
    supply(2, 1);
    supply(0, 1);
    supply(0, 1);
    assert_blocked(reader);
    expect_no_request();
    supply(1, 1);
    expect(PAGER_READ, 4, 2);
    supply(4, 2);
    finish_reading(reader, "abcdef");
}

static void p5_accesses_share_pending_requests(TEST_STATE)
{
    rig_open(0, 6);
    struct job *first = start(READ, 2, 3);
    expect(PAGER_READ, 2, 3);
    struct job *inside = start(READ, 3, 1);
    assert_blocked(inside);
    struct job *earlier = start(READ, 0, 4);
    expect(PAGER_READ, 0, 2);
    supply(0, 5);
    finish_reading(first, "cde");
    finish_reading(inside, "d");
    finish_reading(earlier, "abcd");
    expect_no_request();
}

static void p6_ranges_are_aligned_and_inside(TEST_STATE)
{
    rig_open(VMO_TRAP_DIRTY, 2);
    assert_int_equal(vmo_supply(rig.vmo, 1, PAGE, NULL), -EINVAL);
    assert_int_equal(vmo_op_dirty(rig.vmo, 0, 1, NULL), -EINVAL);
    assert_int_equal(vmo_op_fail(rig.vmo, 1, PAGE, -EIO), -EINVAL);
    assert_int_equal(vmo_writeback_begin(rig.vmo, 0, 1, false), -EINVAL);
    assert_int_equal(try_supply(1, 2), -ERANGE);
    assert_int_equal(try_grant(2, 1), -ERANGE);
    assert_int_equal(vmo_writeback_end(rig.vmo, PAGE, UINT64_MAX - PAGE + 1), -ERANGE);
    assert_states("..");
}

static void p7_without_the_trap_nothing_is_asked(TEST_STATE)
{
    rig_open(0, 1);
    supply(0, 1);
    write_pages(rig.vmo, 'X', 0, 1);
    assert_states("D");
    expect_no_request();
}

static void p8_the_trap_asks_for_clean_and_awaiting_pages(TEST_STATE)
{
    rig_open(VMO_TRAP_DIRTY, 1);
    supply(0, 1);
    for (int round = 0; round < 2; round++) {
        struct job *writer = start(WRITE, 0, 1);
        expect(PAGER_DIRTY, 0, 1);
        assert_blocked(writer);
        grant(0, 1);
        assert_ok(finish(writer));
        write_pages(rig.vmo, 'X', 0, 1);
        expect_no_request();
        begin(0, 1);
    }
}

static void p9_one_dirty_for_each_run(TEST_STATE)
{
    rig_open(VMO_TRAP_DIRTY, 5);
    supply(0, 5);
    grant(2, 1);
    struct job *writer = start(WRITE, 0, 5);
    expect(PAGER_DIRTY, 0, 2);
    grant(0, 2);
    expect(PAGER_DIRTY, 3, 2);
    grant(3, 2);
    assert_ok(finish(writer));
}

static void p10_a_run_spans_every_kind_of_present_slot(TEST_STATE)
{
    rig_open(VMO_TRAP_DIRTY, 5);
    supply(0, 2);
    grant(1, 1);
    begin(1, 1);
    supply_markers(2, 1);
    zero_pages(3, 1);
    assert_states("CAmz.");
    struct job *writer = start_on(rig.vmo, WRITE, 0, 4 * PAGE + 1);
    expect(PAGER_DIRTY, 0, 4);
    grant(0, 4);
    expect(PAGER_READ, 4, 1);
    refuse(4, 1, -EIO);
    assert_int_equal(finish(writer), -EIO);
}

static void p11_read_comes_before_dirty_unless_the_page_is_overwritten(TEST_STATE)
{
    rig_open(VMO_TRAP_DIRTY, 3);
    struct job *writer = start_on(rig.vmo, WRITE, 1, 2 * PAGE);
    expect(PAGER_READ, 0, 1);
    supply(0, 1);
    expect(PAGER_DIRTY, 0, 2);
    grant(0, 2);
    expect(PAGER_READ, 2, 1);
    supply(2, 1);
    expect(PAGER_DIRTY, 2, 1);
    grant(2, 1);
    assert_ok(finish(writer));
    assert_bytes(rig.vmo, 'W', 1, 2 * PAGE);
    assert_bytes(rig.vmo, 'c', 2 * PAGE + 1, PAGE - 1);
    assert_int_equal(rig.charged, 3);
}

static void p12_long_writes_ask_in_batches(TEST_STATE)
{
    rig_open(VMO_TRAP_DIRTY, 300);
    supply_markers(0, 300);
    struct job *writer = start(WRITE, 0, 300);
    expect(PAGER_DIRTY, 0, 256);
    grant(0, 100);
    assert_blocked(writer);
    grant(100, 156);
    expect(PAGER_DIRTY, 256, 44);
    grant(256, 44);
    assert_ok(finish(writer));
    assert_dirty("0+300");
}

static void p13_op_dirty_needs_no_writer(TEST_STATE)
{
    rig_open(VMO_TRAP_DIRTY, 3);
    supply(0, 1);
    supply_markers(1, 1);
    zero_pages(2, 1);
    grant(0, 3);
    grant(0, 3);
    assert_states("DDD");
    assert_pages(rig.vmo, "a00");
    assert_int_equal(rig.charged, 3);
}

static void p14_op_dirty_does_not_find_absent_pages(TEST_STATE)
{
    rig_open(VMO_TRAP_DIRTY, 2);
    supply(0, 1);
    assert_int_equal(try_grant(0, 2), -ENOENT);
    assert_states("C.");
    evict(0, 1);
    assert_int_equal(try_grant(0, 1), -ENOENT);
}

static void p15_the_writer_starts_over_after_an_eviction(TEST_STATE)
{
    rig_open(VMO_TRAP_DIRTY, 1);
    supply(0, 1);
    struct job *writer = start_on(rig.vmo, WRITE, 0, 1);
    expect(PAGER_DIRTY, 0, 1);
    evict(0, 1);
    assert_int_equal(try_grant(0, 1), -ENOENT);
    expect(PAGER_READ, 0, 1);
    supply(0, 1);
    expect(PAGER_DIRTY, 0, 1);
    grant(0, 1);
    assert_ok(finish(writer));
}

/* The rule's other half cannot arise: neither OP_DIRTY nor END takes data here. */
static void p16_op_dirty_needs_the_trap(TEST_STATE)
{
    rig_open(0, 1);
    supply(0, 1);
    assert_int_equal(try_grant(0, 1), -EOPNOTSUPP);
    assert_states("C");
}

static void p17_reads_and_commits_dirty_nothing(TEST_STATE)
{
    rig_open(VMO_TRAP_DIRTY, 2);
    supply(0, 1);
    supply_markers(1, 1);
    assert_pages(rig.vmo, "a0");
    assert_ok(vmo_commit(rig.vmo, 0, 2 * PAGE));
    assert_states("CC");
    expect_no_request();
}

static const int failures[] = {-EIO, -EBADMSG, -EBADFD, -ENOSPC, -ENOBUFS};

static void p18_fail_takes_five_codes(TEST_STATE)
{
    rig_open(0, 1);
    for (size_t i = 0; i < ARRAY_COUNT(failures); i++)
        refuse(0, 1, failures[i]);
    assert_int_equal(vmo_op_fail(rig.vmo, 0, PAGE, 0), -EINVAL);
    assert_int_equal(vmo_op_fail(rig.vmo, 0, PAGE, EIO), -EINVAL);
    assert_int_equal(vmo_op_fail(rig.vmo, 0, PAGE, -ENOMEM), -EINVAL);
}

static void p19_blocked_calls_return_the_code(TEST_STATE)
{
    rig_open(VMO_TRAP_DIRTY, 2);
    supply(1, 1);
    for (size_t i = 0; i < ARRAY_COUNT(failures); i++) {
        struct job *jobs[] = {start(i % 2 ? READ : COMMIT, 0, 1), NULL};
        expect(PAGER_READ, 0, 1);
        jobs[1] = start(WRITE, 1, 1);
        expect(PAGER_DIRTY, 1, 1);
        refuse(0, 2, failures[i]);
        assert_int_equal(finish(jobs[0]), failures[i]);
        assert_int_equal(finish(jobs[1]), failures[i]);
        assert_states(".C");
    }
}

static void p20_a_failure_is_not_remembered(TEST_STATE)
{
    rig_open(0, 1);
    refuse(0, 1, -EIO);
    struct job *reader = start(READ, 0, 1);
    expect(PAGER_READ, 0, 1);
    supply(0, 1);
    finish_reading(reader, "a");
}

static void p21_a_later_failure_is_asked_again(TEST_STATE)
{
    rig_open(0, 3);
    struct job *reader = start(READ, 0, 3);
    expect(PAGER_READ, 0, 3);
    refuse(2, 1, -EIO);
    supply(0, 2);
    expect(PAGER_READ, 2, 1);
    supply(2, 1);
    finish_reading(reader, "abc");
}

static void p22_a_refused_write_keeps_its_first_pages(TEST_STATE)
{
    rig_open(VMO_TRAP_DIRTY, 2);
    supply(0, 2);
    struct job *writer = start(WRITE, 0, 2);
    expect(PAGER_DIRTY, 0, 2);
    refuse(1, 1, -ENOSPC);
    grant(0, 1);
    expect(PAGER_DIRTY, 1, 1);
    refuse(1, 1, -ENOSPC);
    assert_int_equal(finish(writer), -ENOSPC);
    assert_states("DC");
    assert_pages(rig.vmo, "Wb");
}

/* ---- Fills ---- */

static struct vmo_fill *begin_fill(uint64_t first, uint64_t count)
{
    struct vmo_fill *fill;
    assert_ok(vmo_fill_begin(rig.vmo, first * PAGE, count * PAGE, &fill));
    for (size_t i = 0; i < fill->count; i++) {
        assert_int_equal((uintptr_t)fill->pages[i] % PAGE, 0);
        if (fill->pages[i])
            memset(fill->pages[i], 'F', PAGE);
    }
    return fill;
}

static void a_fill_lends_buffers_for_absent_slots(TEST_STATE)
{
    rig_open(0, 4);
    supply(0, 1);
    struct vmo_fill *fill = begin_fill(0, 4);
    assert_null(fill->pages[0]);
    fill->zero[2] = fill->skip[3] = true;
    vmo_fill_end(rig.vmo, fill);
    assert_states("CCm.");
    assert_pages(rig.vmo, "aF0");
}

static void a_reader_waits_for_a_fill_in_flight(TEST_STATE)
{
    rig_open(0, 2);
    struct vmo_fill *fill = begin_fill(0, 2);
    struct job *reader = start(READ, 1, 1);
    assert_blocked(reader);
    vmo_fill_end(rig.vmo, fill);
    finish_reading(reader, "F");
    expect_no_request();
}

static void p36_a_fill_older_than_a_writeback_is_dropped(TEST_STATE)
{
    rig_open(VMO_UNBOUNDED, 4);
    struct vmo_fill *fill = begin_fill(0, 4);
    write_pages(rig.vmo, 'X', 0, 1);
    zero_pages(1, 1);
    begin(0, 2);
    end(0, 2);
    evict(0, 1);
    assert_ok(vmo_discard(rig.vmo, 2 * PAGE, PAGE));
    vmo_fill_end(rig.vmo, fill);
    assert_states("...C");
}

static void p97_a_read_may_be_answered_in_part(TEST_STATE)
{
    rig_open(0, 4);
    struct job *reader = start(READ, 0, 3);
    expect(PAGER_READ, 0, 3);
    vmo_fill_end(rig.vmo, begin_fill(0, 1));
    expect(PAGER_READ, 1, 2);
    supply(1, 2);
    finish_reading(reader, "Fbc");

    struct job *prefetch = start(PREFETCH, 0, 4);
    expect(PAGER_READ, 3, 1);
    supply(3, 1);
    assert_ok(finish(prefetch));
    assert_states("CCCC");
}

static void a_grant_that_its_writer_never_used_is_returned(TEST_STATE)
{
    rig_open(VMO_TRAP_DIRTY, 2);
    struct job *writer = start(WRITE, 0, 2);
    expect(PAGER_DIRTY, 0, 2);
    grant(1, 1);
    refuse(0, 1, -ENOSPC);
    assert_int_equal(finish(writer), -ENOSPC);
    assert_states("..");
    assert_int_equal(rig.released, 1);
}

static void a_failure_spares_a_waiter_that_it_was_not_meant_for(TEST_STATE)
{
    rig_open(VMO_TRAP_DIRTY, 1);
    struct job *reader = start(READ, 0, 1);
    expect(PAGER_READ, 0, 1);
    struct job *writer = start(WRITE, 0, 1);
    expect(PAGER_DIRTY, 0, 1);
    refuse(0, 1, -ENOSPC);
    assert_int_equal(finish(writer), -ENOSPC);
    expect(PAGER_READ, 0, 1);

    struct vmo_fill *fill = begin_fill(0, 1);
    writer = start(WRITE, 0, 1);
    expect(PAGER_DIRTY, 0, 1);
    fill->skip[0] = true;
    refuse(0, 1, -EBADMSG);
    vmo_fill_end(rig.vmo, fill);
    assert_int_equal(finish(reader), -EBADMSG);
    expect(PAGER_DIRTY, 0, 1);
    grant(0, 1);
    assert_ok(finish(writer));
}

static void record_event(void *context, const struct pager_event *event)
{
    char *names = context;
    size_t used = strlen(names);
    size_t length = strlen(event->name);
    memcpy(names + used, event->name, length);
    names[used + length] = event->is_request ? '?' : '!';
}

static void the_tracer_sees_requests_and_replies(TEST_STATE)
{
    char names[256] = "";
    rig_open(VMO_TRAP_DIRTY, 1);
    pager_set_tracer(rig.pager, record_event, names);
    struct job *writer = start_on(rig.vmo, WRITE, 0, 1);
    expect(PAGER_READ, 0, 1);
    supply(0, 1);
    expect(PAGER_DIRTY, 0, 1);
    grant(0, 1);
    assert_ok(finish(writer));
    begin(0, 1);
    pager_set_tracer(rig.pager, NULL, NULL);
    end(0, 1);
    assert_string_equal(names, "READ?SUPPLY!DIRTY?OP_DIRTY!WRITEBACK_BEGIN!");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        RULE(p1_an_absent_page_is_read_even_to_write_it),
        RULE(p2_supply_fills_only_absent_slots),
        RULE(p3_a_hole_is_a_clean_marker),
        RULE(p4_one_read_for_each_absent_run),
        RULE(p5_accesses_share_pending_requests),
        RULE(p6_ranges_are_aligned_and_inside),
        RULE(p7_without_the_trap_nothing_is_asked),
        RULE(p8_the_trap_asks_for_clean_and_awaiting_pages),
        RULE(p9_one_dirty_for_each_run),
        RULE(p10_a_run_spans_every_kind_of_present_slot),
        RULE(p11_read_comes_before_dirty_unless_the_page_is_overwritten),
        RULE(p12_long_writes_ask_in_batches),
        RULE(p13_op_dirty_needs_no_writer),
        RULE(p14_op_dirty_does_not_find_absent_pages),
        RULE(p15_the_writer_starts_over_after_an_eviction),
        RULE(p16_op_dirty_needs_the_trap),
        RULE(p17_reads_and_commits_dirty_nothing),
        RULE(p18_fail_takes_five_codes),
        RULE(p19_blocked_calls_return_the_code),
        RULE(p20_a_failure_is_not_remembered),
        RULE(p21_a_later_failure_is_asked_again),
        RULE(p22_a_refused_write_keeps_its_first_pages),
        RULE(a_fill_lends_buffers_for_absent_slots),
        RULE(a_reader_waits_for_a_fill_in_flight),
        RULE(p36_a_fill_older_than_a_writeback_is_dropped),
        RULE(p97_a_read_may_be_answered_in_part),
        RULE(a_grant_that_its_writer_never_used_is_returned),
        RULE(a_failure_spares_a_waiter_that_it_was_not_meant_for),
        RULE(the_tracer_sees_requests_and_replies),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
