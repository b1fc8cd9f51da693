/* Detaching, stats and children: rules P51 to P68. */
#include "tests/pager/rig.h"

static void p51_detach_queues_complete_once(TEST_STATE)
{
    rig_open(0, 1);
    write_pages(rig.vmo, 'X', 0, 1);
    struct vmo *clone = child_of(rig.vmo, VMO_CHILD_CLONE, 0, 1);
    vmo_detach(rig.vmo);
    expect(PAGER_COMPLETE, 0, 0);
    vmo_detach(rig.vmo);
    pager_relieve_pressure(rig.pager);
    vmo_close(clone);
    expect_no_request();
}

struct order {
    struct vmo *vmo;
    bool reading;
    bool completed_last;
};

static void detach_while_reading(void *context, const struct pager_request *request)
{
    struct order *order = context;
    order->completed_last = request->command == PAGER_COMPLETE && !order->reading;
    if (request->command == PAGER_READ) {
        order->reading = true;
        vmo_detach(order->vmo);
        order->reading = false;
    }
}

static void p51_complete_waits_for_a_running_handler(TEST_STATE)
{
    struct order order = {0};
    struct pager_config config = {.cache_size = MIB, .context = &order};
    config.handler = detach_while_reading;
    rig = (struct rig){0};
    assert_ok(pager_create(&config, &rig.pager));
    assert_ok(vmo_create(rig.pager, 0, KEY, PAGE, &rig.vmo));
    order.vmo = rig.vmo;
    assert_int_equal(vmo_commit(rig.vmo, 0, PAGE), -EBADFD);
    assert_true(order.completed_last);
}

static void p52_a_detached_vmo_cannot_page(TEST_STATE)
{
    rig_open(VMO_TRAP_DIRTY, 2);
    zero_pages(1, 1);
    vmo_detach(rig.vmo);
    assert_int_equal(finish(start(READ, 0, 1)), -EBADFD);
    assert_int_equal(finish(start(WRITE, 0, 1)), -EBADFD);
    assert_int_equal(finish(start(WRITE, 1, 1)), -EBADFD);
    assert_int_equal(try_supply(0, 1), -EBADFD);
    assert_int_equal(try_grant(1, 1), -EBADFD);
    assert_int_equal(vmo_op_fail(rig.vmo, 0, PAGE, -EIO), -EBADFD);
}

static void p53_detach_wakes_the_blocked(TEST_STATE)
{
    rig_open(VMO_TRAP_DIRTY, 2);
    supply(1, 1);
    struct job *reader = start(READ, 0, 1);
    expect(PAGER_READ, 0, 1);
    struct job *writer = start(WRITE, 1, 1);
    expect(PAGER_DIRTY, 1, 1);
    vmo_detach(rig.vmo);
    assert_int_equal(finish(reader), -EBADFD);
    assert_int_equal(finish(writer), -EBADFD);
    assert_dirty("");
}

static void p54_writeback_works_after_detach(TEST_STATE)
{
    rig_open(0, 1);
    write_pages(rig.vmo, 'X', 0, 1);
    vmo_detach(rig.vmo);
    assert_dirty("0+1");
    begin(0, 1);
    end(0, 1);
    assert_dirty("");
}

static void p55_detach_frees_only_what_is_clean(TEST_STATE)
{
    rig_open(0, 4);
    write_pages(rig.vmo, 'X', 0, 1);
    zero_pages(1, 1);
    supply(2, 1);
    supply_markers(3, 1);
    vmo_detach(rig.vmo);
    assert_states("Dz..");
    assert_pages(rig.vmo, "X0");
    assert_true(take_modified());
}

static void p56_the_last_reference_sends_complete(TEST_STATE)
{
    rig_open(0, 1);
    struct vmo *reference = child_of(rig.vmo, VMO_CHILD_REFERENCE, 0, 0);
    vmo_close(rig.vmo);
    rig.vmo = NULL;
    expect_no_request();
    vmo_close(reference);
    expect(PAGER_COMPLETE, 0, 0);
}

static void destroy_pager(void)
{
    pager_destroy(rig.pager);
    rig.pager = NULL;
}

static void p56_destroying_the_pager_fails_waiters(TEST_STATE)
{
    rig_open(0, 1);
    struct job *reader = start(READ, 0, 1);
    expect(PAGER_READ, 0, 1);
    destroy_pager();
    assert_int_equal(finish(reader), -EBADFD);
}

static void p57_dirty_pages_go_with_the_pager(TEST_STATE)
{
    rig_open(VMO_TRAP_DIRTY, 1);
    supply(0, 1);
    grant(0, 1);
    destroy_pager();
    assert_int_equal(rig.released, 1);
    assert_states(".");
    assert_int_equal(finish(start(READ, 0, 1)), -EBADFD);
}

static void p58_writes_and_resizes_set_modified(TEST_STATE)
{
    rig_open(VMO_RESIZABLE, 1);
    assert_false(take_modified());
    write_pages(rig.vmo, 'X', 0, 1);
    assert_true(take_modified());
    assert_ok(vmo_set_size(rig.vmo, 2 * PAGE));
    assert_true(take_modified());
}

static void p59_only_reset_clears_modified(TEST_STATE)
{
    struct vmo_stats result;
    rig_open(0, 1);
    write_pages(rig.vmo, 'X', 0, 1);
    assert_ok(vmo_query_stats(rig.vmo, false, &result));
    assert_true(result.modified);
    assert_true(take_modified());
    assert_false(take_modified());
}

static void p60_what_else_sets_modified(TEST_STATE)
{
    rig_open(0, 2);
    zero_pages(0, 1);
    assert_true(take_modified());
    assert_ok(vmo_set_stream_size(rig.vmo, PAGE));
    assert_true(take_modified());
    assert_ok(vmo_pin(rig.vmo, 0, PAGE, true));
    assert_true(take_modified());
    write_pages(rig.vmo, 'X', 0, 1);
    assert_true(take_modified());
}

static void p61_what_leaves_modified_clear(TEST_STATE)
{
    rig_open(VMO_TRAP_DIRTY, 2);
    supply(0, 2);
    assert_pages(rig.vmo, "ab");
    assert_ok(vmo_commit(rig.vmo, 0, 2 * PAGE));
    grant(0, 1);
    assert_int_equal(vmo_set_size(rig.vmo, 0), -EPERM);
    for (uint64_t stored = 0; stored < 2; stored++) {
        struct job *writer = start(WRITE, 1 - stored, 1 + stored);
        expect(PAGER_DIRTY, 1, 1);
        refuse(1, 1, -ENOSPC);
        assert_int_equal(finish(writer), -ENOSPC);
        assert_int_equal(take_modified(), stored);
    }
}

static void p62_writing_a_clone_forks_a_page(TEST_STATE)
{
    rig_open(VMO_TRAP_DIRTY, 2);
    supply(0, 2);
    struct vmo *clone = child_of(rig.vmo, VMO_CHILD_CLONE, 0, 2);
    assert_ok(vmo_write(clone, "X", 0, 1));
    assert_bytes(clone, 'X', 0, 1);
    assert_bytes(clone, 'a', 1, PAGE - 1);
    assert_pages(rig.vmo, "ab");
    assert_states("CC");
    assert_false(take_modified());
    expect_no_request();
    vmo_close(clone);
}

static void p63_a_clone_pages_through_its_root(TEST_STATE)
{
    rig_open(0, 4);
    struct vmo *clone = child_of(rig.vmo, VMO_CHILD_CLONE, 1, 3);
    assert_ok(vmo_zero(clone, 0, PAGE));
    struct job *reader = start_on(clone, READ, 0, 3 * PAGE);
    expect(PAGER_READ, 2, 2);
    supply(2, 2);
    finish_reading(reader, "0cd");
    assert_int_equal(vmo_query_dirty(clone, 0, PAGE, NULL, 0, NULL, NULL), -EINVAL);
    assert_int_equal(vmo_query_stats(clone, false, &(struct vmo_stats){0}), -EINVAL);
    vmo_close(clone);
}

static void p64_a_clone_is_no_snapshot(TEST_STATE)
{
    rig_open(0, 3);
    supply(0, 3);
    struct vmo *clone = child_of(rig.vmo, VMO_CHILD_CLONE, 0, 3);
    struct vmo *grandchild = child_of(clone, VMO_CHILD_CLONE, 1, 2);
    write_pages(clone, 'K', 1, 1);
    write_pages(rig.vmo, 'X', 0, 3);
    assert_pages(clone, "XKX");
    vmo_close(clone);
    assert_pages(grandchild, "KX");
    vmo_close(grandchild);
}

static void p65_a_clone_never_sees_past_the_smallest_size(TEST_STATE)
{
    rig_open(VMO_RESIZABLE, 2);
    supply(0, 2);
    struct vmo *clone = child_of(rig.vmo, VMO_CHILD_CLONE, 0, 3);
    assert_pages(clone, "ab0");
    assert_ok(vmo_set_size(rig.vmo, PAGE));
    assert_ok(vmo_set_size(rig.vmo, 3 * PAGE));
    write_pages(rig.vmo, 'X', 0, 3);
    assert_pages(clone, "X00");
    vmo_close(clone);
}

static void p66_forks_outlive_detach(TEST_STATE)
{
    rig_open(0, 2);
    struct vmo *clone = child_of(rig.vmo, VMO_CHILD_CLONE, 0, 2);
    write_pages(clone, 'K', 0, 1);
    vmo_detach(rig.vmo);
    assert_pages(clone, "K");
    assert_int_equal(finish(start_on(clone, READ, PAGE, 1)), -EBADFD);
    vmo_close(clone);
}

static void p67_a_slice_writes_to_the_root(TEST_STATE)
{
    rig_open(VMO_TRAP_DIRTY, 3);
    supply(0, 3);
    struct vmo *slice = child_of(rig.vmo, VMO_CHILD_SLICE, 1, 1);
    struct job *writer = start_on(slice, WRITE, 0, PAGE);
    expect(PAGER_DIRTY, 1, 1);
    grant(1, 1);
    assert_ok(finish(writer));
    assert_pages(rig.vmo, "aWc");
    assert_true(take_modified());
    assert_int_equal(vmo_write(slice, "X", PAGE, 1), -ERANGE);
    vmo_close(slice);
}

static void p68_the_last_clone_signals(TEST_STATE)
{
    rig_open(0, 1);
    struct vmo *first = child_of(rig.vmo, VMO_CHILD_CLONE, 0, 1);
    struct vmo *second = child_of(rig.vmo, VMO_CHILD_REFERENCE, 0, 0);
    vmo_close(first);
    expect_no_request();
    vmo_close(second);
    struct vmo *late = child_of(rig.vmo, VMO_CHILD_CLONE, 0, 1);
    expect(PAGER_NO_CLONES, 0, 0);
    assert_int_equal(vmo_child_count(rig.vmo), 1);
    vmo_close(late);
}

static void forks_and_pins_cannot_take_the_whole_cache(TEST_STATE)
{
    rig_open_with_cache(0, 16, 16);
    supply_markers(0, 16);
    assert_int_equal(vmo_pin(rig.vmo, 0, 15 * PAGE, false), -ENOMEM);
    struct vmo *clone = child_of(rig.vmo, VMO_CHILD_CLONE, 0, 16);
    write_pages(clone, 'K', 0, 14);
    assert_int_equal(vmo_write(clone, "K", 14 * PAGE, 1), -ENOMEM);
    vmo_close(clone);
}

static void bad_arguments_are_refused(TEST_STATE)
{
    struct vmo *vmo;
    struct pager *pager;
    rig_open(0, 1);
    assert_int_equal(pager_create(&(struct pager_config){.cache_size = PAGE}, &pager), -EINVAL);
    assert_int_equal(pager_create(&(struct pager_config){.cache_size = UINT64_MAX}, &pager),
                     -ENOMEM);
    assert_int_equal(vmo_create(rig.pager, 8, KEY, 0, &vmo), -EINVAL);
    assert_int_equal(vmo_create(rig.pager, 0, KEY, PAGER_MAX_SIZE + 1, &vmo), -ERANGE);
    assert_int_equal(vmo_create_child(rig.vmo, VMO_CHILD_CLONE, 1, PAGE, &vmo), -EINVAL);
    assert_int_equal(vmo_create_child(rig.vmo, VMO_CHILD_SLICE, 0, 2 * PAGE, &vmo), -ERANGE);
    assert_int_equal(vmo_create_child(rig.vmo, VMO_CHILD_REFERENCE, 0, PAGE, &vmo), -EINVAL);
    assert_int_equal(vmo_write(rig.vmo, "XX", UINT64_MAX, 2), -ERANGE);
    assert_int_equal(vmo_stream_write(rig.vmo, "XX", UINT64_MAX, 2), -ERANGE);
    assert_int_equal(vmo_hint(rig.vmo, 9, 0, PAGE), -EINVAL);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        RULE(p51_detach_queues_complete_once),
        RULE(p51_complete_waits_for_a_running_handler),
        RULE(p52_a_detached_vmo_cannot_page),
        RULE(p53_detach_wakes_the_blocked),
        RULE(p54_writeback_works_after_detach),
        RULE(p55_detach_frees_only_what_is_clean),
        RULE(p56_the_last_reference_sends_complete),
        RULE(p56_destroying_the_pager_fails_waiters),
        RULE(p57_dirty_pages_go_with_the_pager),
        RULE(p58_writes_and_resizes_set_modified),
        RULE(p59_only_reset_clears_modified),
        RULE(p60_what_else_sets_modified),
        RULE(p61_what_leaves_modified_clear),
        RULE(p62_writing_a_clone_forks_a_page),
        RULE(p63_a_clone_pages_through_its_root),
        RULE(p64_a_clone_is_no_snapshot),
        RULE(p65_a_clone_never_sees_past_the_smallest_size),
        RULE(p66_forks_outlive_detach),
        RULE(p67_a_slice_writes_to_the_root),
        RULE(p68_the_last_clone_signals),
        RULE(forks_and_pins_cannot_take_the_whole_cache),
        RULE(bad_arguments_are_refused),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
