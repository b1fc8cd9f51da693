/* Eviction, hints, pressure and the dirty pool: rules P69 to P75 and P83 to P88. */
#include "tests/pager/rig.h"
#include "util/clock.h"

#define SMALL_CACHE 16

static void p69_the_oldest_clean_page_goes_first(TEST_STATE)
{
    rig_open_with_cache(0, 20, SMALL_CACHE);
    write_pages(rig.vmo, 'X', 0, 1);
    supply(1, 15);
    assert_bytes(rig.vmo, 'b', PAGE, 1);
    supply(16, 2);
    assert_states("DC..CCCCCCCCCCCCCC");
    assert_int_equal(stats().evictions, 2);
}

static void p69_pages_age_through_four_queues(TEST_STATE)
{
    rig_open(0, 3);
    supply(0, 3);
    rig.now = 10 * SECOND;
    assert_bytes(rig.vmo, 'b', PAGE, 1);
    rig.now = 29 * SECOND;
    pager_relieve_pressure(rig.pager);
    assert_states("CCC");
    assert_bytes(rig.vmo, 'c', 2 * PAGE, 1);
    rig.now = 30 * SECOND;
    pager_relieve_pressure(rig.pager);
    assert_states(".CC");
    rig.now = 40 * SECOND;
    pager_relieve_pressure(rig.pager);
    assert_states("..C");
}

static void p70_dont_need_goes_first_until_it_is_used(TEST_STATE)
{
    rig_open_with_cache(0, 20, SMALL_CACHE);
    supply(0, 16);
    assert_ok(vmo_hint(rig.vmo, VMO_DONT_NEED, 14 * PAGE, 6 * PAGE));
    expect_no_request();
    assert_bytes(rig.vmo, 'o', 14 * PAGE, 1);
    supply(16, 2);
    assert_states(".CCCCCCCCCCCCCC.CC");
}

static void unneeded_pages_are_recycled_before_the_cache_is_full(TEST_STATE)
{
    struct pager_config config = {.cache_size = 1024 * PAGE, .recycle_size = 4 * PAGE};
    rig = (struct rig){0};
    assert_ok(pager_create(&config, &rig.pager));
    assert_ok(vmo_create(rig.pager, 0, KEY, 12 * PAGE, &rig.vmo));
    supply(0, 8);
    assert_ok(vmo_hint(rig.vmo, VMO_DONT_NEED, 0, 4 * PAGE));
    supply(8, 1);
    assert_states("CCCCCCCCC.");
    assert_ok(vmo_hint(rig.vmo, VMO_DONT_NEED, 4 * PAGE, PAGE));
    supply(9, 1);
    assert_states(".....CCCCC");
}

static void p71_always_need_loads_and_shields(TEST_STATE)
{
    rig_open_with_cache(0, 200, SMALL_CACHE);
    struct job *hint = start(ALWAYS_NEED, 0, 2);
    expect(PAGER_READ, 0, 2);
    supply(0, 2);
    assert_ok(finish(hint));
    supply(2, 10 * SMALL_CACHE);
    rig.now = 100 * SECOND;
    pager_relieve_pressure(rig.pager);
    assert_states("CC.");
}

static void p71_always_need_cannot_break_the_bound(TEST_STATE)
{
    rig_open_with_cache(0, 100, SMALL_CACHE);
    for (uint64_t page = 0; page < 100; page++) {
        supply(page, 1);
        assert_ok(vmo_hint(rig.vmo, VMO_ALWAYS_NEED, page * PAGE, PAGE));
    }
    assert_int_equal(stats().clean_pages, SMALL_CACHE);
    assert_states("..");
}

static void p72_always_need_beats_dont_need(TEST_STATE)
{
    rig_open(VMO_RESIZABLE, 3);
    supply(0, 3);
    assert_ok(vmo_hint(rig.vmo, VMO_ALWAYS_NEED, 0, PAGE));
    assert_ok(vmo_hint(rig.vmo, VMO_DONT_NEED, 0, 3 * PAGE));
    assert_ok(vmo_hint(rig.vmo, VMO_ALWAYS_NEED, PAGE, PAGE));
    write_pages(rig.vmo, 'X', 0, 1);
    begin(0, 1);
    end(0, 1);
    evict(0, 3);
    assert_states("CC.");
    assert_ok(vmo_set_size(rig.vmo, 0));
    assert_int_equal(stats().clean_pages, 0);
}

static void p73_a_clones_hint_acts_on_the_root_pages_it_sees(TEST_STATE)
{
    rig_open(0, 4);
    supply(0, 4);
    struct vmo *clone = child_of(rig.vmo, VMO_CHILD_CLONE, 1, 5);
    write_pages(clone, 'K', 1, 1);
    assert_ok(vmo_hint(clone, VMO_DONT_NEED, 0, 5 * PAGE));
    pager_relieve_pressure(rig.pager);
    assert_states("C.C.");
    assert_ok(vmo_hint(clone, VMO_ALWAYS_NEED, 3 * PAGE, 2 * PAGE));
    expect_no_request();
    vmo_close(clone);
}

static void p74_hint_ranges(TEST_STATE)
{
    rig_open(VMO_RESIZABLE, 4);
    supply(0, 3);
    assert_ok(vmo_hint(rig.vmo, VMO_DONT_NEED, PAGE - 1, 2));
    pager_relieve_pressure(rig.pager);
    assert_states("..C");
    assert_int_equal(vmo_hint(rig.vmo, VMO_DONT_NEED, 0, 5 * PAGE), -ERANGE);

    struct job *hint = start(ALWAYS_NEED, 3, 1);
    expect(PAGER_READ, 3, 1);
    assert_ok(vmo_set_size(rig.vmo, PAGE));
    assert_ok(finish(hint));
    hint = start(ALWAYS_NEED, 0, 1);
    expect(PAGER_READ, 0, 1);
    vmo_detach(rig.vmo);
    assert_ok(finish(hint));
}

static void p75_pressure_asks_for_the_oldest_dirty_pages(TEST_STATE)
{
    struct vmo *younger;
    struct pager_request request;
    rig_open(0, 8);
    assert_ok(vmo_create(rig.pager, 0, KEY + 1, PAGE, &younger));
    write_pages(rig.vmo, 'X', 2, 3);
    write_pages(younger, 'X', 0, 1);
    expect_no_request();
    pager_relieve_pressure(rig.pager);
    pager_relieve_pressure(rig.pager);
    expect(PAGER_WRITEBACK, 2, 3);
    assert_ok(pager_wait(rig.pager, 0, &request));
    assert_int_equal(request.key, KEY + 1);
    expect_no_request();
    vmo_close(younger);
}

static void p75_a_writer_waits_for_writeback_and_keeps_asking(TEST_STATE)
{
    rig_open_with_cache(0, 20, SMALL_CACHE);
    write_pages(rig.vmo, 'X', 0, 12);
    expect(PAGER_WRITEBACK, 0, 4);
    struct job *writer = start(WRITE, 12, 1);
    expect(PAGER_WRITEBACK, 0, 12);
    expect(PAGER_WRITEBACK, 0, 12);
    supply(13, 7);
    assert_blocked(writer);
    begin(0, 1);
    end(0, 1);
    assert_ok(finish(writer));
}

static void a_writer_fails_while_writeback_cannot_succeed(TEST_STATE)
{
    rig_open_with_cache(0, 20, SMALL_CACHE);
    write_pages(rig.vmo, 'X', 0, 12);
    struct job *writer = start(WRITE, 12, 1);
    assert_blocked(writer);
    pager_set_writeback_error(rig.pager, -EIO);
    assert_int_equal(finish(writer), -EIO);
    write_pages(rig.vmo, 'Y', 0, 1);
}

static void markers_are_forgotten_when_there_are_too_many(TEST_STATE)
{
    rig_open_with_cache(0, 2000, SMALL_CACHE);
    for (uint64_t page = 0; page < 2000; page += 2)
        supply_markers(page, 1);
    assert_states("..");
    assert_int_equal(vmo_slot_state(rig.vmo, 1998 * PAGE, NULL), VMO_SLOT_MARKER);
}

/* ---- The pool ---- */

static void set_mode(uint64_t first, uint64_t count, enum vmo_dirty_mode mode)
{
    assert_ok(vmo_set_dirty_mode(rig.vmo, first * PAGE, count * PAGE, mode));
}

static void open_pooled(uint64_t pages, uint64_t limit)
{
    rig_open(VMO_TRAP_DIRTY, pages);
    set_mode(0, pages, VMO_POOLED);
    pager_set_dirty_limit(rig.pager, limit);
}

static void p83_a_limit_of_zero_turns_the_pool_off(TEST_STATE)
{
    rig_open(VMO_TRAP_DIRTY, 1);
    assert_int_equal(stats().pool_limit, 0);
    pager_set_dirty_limit(rig.pager, 5);
    pager_set_dirty_limit(rig.pager, 0);
    struct job *writer = start(WRITE, 0, 1);
    expect(PAGER_DIRTY, 0, 1);
    grant(0, 1);
    assert_ok(finish(writer));
    assert_int_equal(stats().pool_used, 0);
}

static void p84_a_page_with_no_mode_asks_for_one(TEST_STATE)
{
    rig_open(VMO_TRAP_DIRTY, 2);
    pager_set_dirty_limit(rig.pager, 5);
    struct job *writer = start(WRITE, 0, 2);
    expect(PAGER_DIRTY_MODE, 0, 2);
    set_mode(0, 1, VMO_POOLED);
    set_mode(1, 1, VMO_UNPOOLED);
    assert_ok(finish(writer));
    assert_int_equal(stats().pool_used, 1);
    expect_no_request();
}

static void p85_each_version_counts_once(TEST_STATE)
{
    open_pooled(4, 5);
    write_pages(rig.vmo, 'X', 0, 4);
    write_pages(rig.vmo, 'Y', 0, 4);
    assert_int_equal(stats().pool_used, 4);
    begin(0, 2);
    write_pages(rig.vmo, 'Z', 0, 1);
    assert_int_equal(stats().pool_used, 5);
    end(0, 2);
    assert_int_equal(stats().pool_used, 3);
    zero_pages(2, 1);
    assert_ok(vmo_discard(rig.vmo, 3 * PAGE, PAGE));
    assert_int_equal(pager_trim_dirty_limit(rig.pager), 1);
    expect_no_request();
}

static void p86_past_the_limit_writes_ask_until_it_is_set_again(TEST_STATE)
{
    open_pooled(4, 1);
    struct job *writer = start(WRITE, 0, 2);
    expect(PAGER_DIRTY, 1, 1);
    grant(1, 1);
    assert_ok(finish(writer));
    begin(0, 2);
    end(0, 2);
    writer = start(WRITE, 2, 1);
    expect(PAGER_DIRTY, 2, 1);
    pager_set_dirty_limit(rig.pager, 1);
    assert_ok(finish(writer));
    assert_int_equal(stats().pool_used, 1);
}

static void p87_unpooled_and_untrapped_pages_never_count(TEST_STATE)
{
    struct vmo *plain;
    open_pooled(3, 1);
    set_mode(0, 3, VMO_UNPOOLED);
    write_pages(rig.vmo, 'X', 0, 3);
    assert_ok(vmo_create(rig.pager, 0, KEY, 3 * PAGE, &plain));
    write_pages(plain, 'X', 0, 3);
    assert_int_equal(stats().pool_used, 0);
    expect_no_request();
    vmo_close(plain);
}

static void p88_setting_a_mode_is_free(TEST_STATE)
{
    open_pooled(2, 1);
    set_mode(0, 2, VMO_POOLED);
    assert_int_equal(stats().pool_used, 0);
    write_pages(rig.vmo, 'X', 0, 1);
    begin(0, 1);
    set_mode(0, 1, VMO_UNPOOLED);
    end(0, 1);
    write_pages(rig.vmo, 'X', 0, 1);
    assert_int_equal(stats().pool_used, 0);
}

static void a_reservation_is_taken_whole_or_not_at_all(TEST_STATE)
{
    open_pooled(4, 2);
    struct job *reserver = start(RESERVE, 0, 4);
    expect(PAGER_DIRTY, 2, 2);
    grant(2, 1);
    refuse(3, 1, -ENOSPC);
    struct pager_request request;
    while (stats().pool_used) {
        if (pager_wait(rig.pager, 1, &request) == 0)
            refuse(3, 1, -ENOSPC);
    }
    assert_int_equal(finish(reserver), -ENOSPC);
    assert_int_equal(rig.released, 1);

    reserver = start(RESERVE, 0, 4);
    expect(PAGER_DIRTY, 0, 4);
    grant(0, 4);
    assert_ok(finish(reserver));
    assert_states("....");
    write_pages(rig.vmo, 'X', 0, 4);
    expect_no_request();
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        RULE(p69_the_oldest_clean_page_goes_first),
        RULE(p69_pages_age_through_four_queues),
        RULE(p70_dont_need_goes_first_until_it_is_used),
        RULE(unneeded_pages_are_recycled_before_the_cache_is_full),
        RULE(p71_always_need_loads_and_shields),
        RULE(p71_always_need_cannot_break_the_bound),
        RULE(p72_always_need_beats_dont_need),
        RULE(p73_a_clones_hint_acts_on_the_root_pages_it_sees),
        RULE(p74_hint_ranges),
        RULE(p75_pressure_asks_for_the_oldest_dirty_pages),
        RULE(p75_a_writer_waits_for_writeback_and_keeps_asking),
        RULE(a_writer_fails_while_writeback_cannot_succeed),
        RULE(markers_are_forgotten_when_there_are_too_many),
        RULE(p83_a_limit_of_zero_turns_the_pool_off),
        RULE(p84_a_page_with_no_mode_asks_for_one),
        RULE(p85_each_version_counts_once),
        RULE(p86_past_the_limit_writes_ask_until_it_is_set_again),
        RULE(p87_unpooled_and_untrapped_pages_never_count),
        RULE(p88_setting_a_mode_is_free),
        RULE(a_reservation_is_taken_whole_or_not_at_all),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
