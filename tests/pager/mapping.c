/* Trapped mappings. */
#include "tests/pager/view.h"
#include "util/clock.h"

#include <fcntl.h>

static void p9_p17_p58_a_touch_reads_and_a_store_dirties_one_page(TEST_STATE)
{
    open_space(CACHE, 4);
    store(PAGE, 'b');
    volatile char *bytes = map(4, true);
    assert_int_equal(bytes[PAGE], 'b');
    assert_int_equal(bytes[3 * PAGE], 0);
    assert_int_equal(cache_stats().requests[PAGER_DIRTY], 0);
    assert_false(was_modified());
    bytes[PAGE] = 'X';
    bytes[PAGE + 1] = 'Y';
    assert_int_equal(cache_stats().requests[PAGER_DIRTY], 1);
    assert_int_equal(cache_stats().dirty_pages, 1);
    assert_true(was_modified());
}

static void p34_begin_protects_the_page_in_every_mapping(TEST_STATE)
{
    open_space(CACHE, 1);
    volatile char *both[] = {map(1, true), map(1, true)};
    volatile char *reader = map(1, false);
    for (char round = 1; round < 5; round++) {
        both[0][1] = both[1][2] = round;
        backing_flush(file, false);
        assert_int_equal(state_of(0), VMO_SLOT_CLEAN);
        both[round % 2][0] = round;
        assert_int_equal(state_of(0), VMO_SLOT_DIRTY);
        assert_int_equal(reader[0], round);
    }
    reader[0] = 'P';
    assert_int_equal(both[0][0], 4);
}

static void p19_a_refused_store_is_sigbus_in_any_state(TEST_STATE)
{
    open_space(CACHE, 6);
    volatile char *bytes = map(6, true);
    bytes[0] = 'A';
    assert_ok(vmo_writeback_begin(file->vmo, 0, PAGE, false));
    assert_int_equal(bytes[2 * PAGE], 0);
    file->full = true;
    for (uint64_t page = 0; page < 6; page += 2)
        assert_true(gets_sigbus(bytes + page * PAGE, true));
    int fd = open("/dev/zero", O_RDONLY | O_CLOEXEC);
    assert_int_equal(read(fd, (char *)bytes + 5 * PAGE, 1), -1);
    assert_int_equal(errno, EFAULT);
    close(fd);
    assert_int_equal(state_of(0), VMO_SLOT_AWAITING_CLEAN);

    while (gets_sigbus(bytes, false))
        usleep(1000);
    assert_int_equal(bytes[0], 'A');
    file->full = false;
    address_space_heal(space);
    assert_false(gets_sigbus(bytes + 2 * PAGE, true));
    assert_int_equal(state_of(2), VMO_SLOT_DIRTY);
}

static void p19_a_bad_page_is_sigbus_and_spares_its_neighbours(TEST_STATE)
{
    open_space(CACHE, 32);
    file->bad_page = 20;
    for (int writable = 0; writable < 2; writable++) {
        volatile char *bytes = map(32, writable);
        for (uint64_t page = 0; page < 32; page++)
            assert_int_equal(gets_sigbus(bytes + page * PAGE, writable), page == 20);
    }
    file->bad_page = NO_PAGE;
    address_space_heal(space);
    assert_false(gets_sigbus(views[0].bytes + 20 * PAGE, false));
}

static void past_the_end_is_sigbus_until_the_file_grows(TEST_STATE)
{
    open_space(CACHE, 1);
    volatile char *bytes = map(3, true);
    assert_true(gets_sigbus(bytes + PAGE, false));
    assert_ok(vmo_set_stream_size(file->vmo, PAGE + 1));
    assert_int_equal(bytes[PAGE], 0);
    assert_int_equal(state_of(1), VMO_SLOT_ZERO);
    bytes[PAGE + 9] = 'X';
    assert_ok(vmo_set_stream_size(file->vmo, 3 * PAGE));
    assert_int_equal(bytes[PAGE + 9], 0);
    assert_ok(vmo_adopt_stream_size(file->vmo, PAGE));
    assert_true(gets_sigbus(bytes + PAGE, true));
}

static void a_sequential_writer_is_served_in_batches(TEST_STATE)
{
    open_space(4 * CACHE, 2048);
    volatile char *bytes = map(2048, true);
    for (uint64_t page = 0; page < 1000; page++)
        bytes[page * PAGE] = 'X';
    assert_true(faults().write_faults < 10);
    assert_true(cache_stats().dirty_pages > 1000);
    backing_flush(file, true);
    assert_int_equal(file->pages_written, 1000);
    assert_int_equal(backing.charges, 0);
    bytes[1000 * PAGE] = 'Y';
    backing_flush(file, false);
    assert_int_equal(stored(1000 * PAGE), 'Y');
}

static void so_is_one_that_goes_backwards(TEST_STATE)
{
    open_space(4 * CACHE, 2048);
    volatile char *bytes = map(2048, true);
    for (uint64_t page = 2000; page > 1000; page--)
        bytes[page * PAGE] = 'X';
    assert_true(faults().write_faults < 10);
    backing_flush(file, true);
    assert_int_equal(file->pages_written, 1000);
    assert_int_equal(backing.charges, 0);
    assert_int_equal(stored(1001 * PAGE), 'X');
}

static void an_unused_grant_leaves_a_dirty_zero_as_it_was(TEST_STATE)
{
    open_space(CACHE, 16);
    store(3 * PAGE, 'o');
    assert_ok(vmo_zero(file->vmo, 0, 16 * PAGE));
    volatile char *bytes = map(16, true);
    for (uint64_t page = 0; page < 3; page++)
        bytes[page * PAGE] = 'X';
    assert_int_equal(state_of(3), VMO_SLOT_DIRTY);
    backing_flush(file, true);
    assert_int_equal(file->pages_written, 3);
    assert_int_equal(stored(3 * PAGE), 0);
}

static void a_mapping_may_be_far_larger_than_the_cache(TEST_STATE)
{
    open_space(256, 4096);
    volatile char *bytes = map(4096, true);
    volatile char *reader = map(4096, false);
    for (uint64_t page = 0; page < 4096; page++)
        bytes[page * PAGE + page] = (char)(page | 1);
    for (uint64_t page = 0; page < 4096; page++)
        assert_int_equal(reader[page * PAGE + page], (char)(page | 1));
    assert_true((uint64_t)memfd_status().st_blocks * 512 <= 256 * PAGE);
}

static void *store_counts(void *argument)
{
    volatile char *bytes = argument;
    uint64_t random = (uintptr_t)argument % PAGE;
    char counts[512] = {0};
    for (uint64_t i = 0, page = 0; i < test_setting("STEPS", 1000) * 4; i++) {
        page = random_one_in(&random, 8) ? random_below(&random, 512) : (page + 1) % 512;
        REQUIRE(bytes[page * PAGE] == counts[page]);
        bytes[page * PAGE] = ++counts[page];
    }
    backing_flush(file, true);
    for (uint64_t page = 0; page < 512; page++)
        REQUIRE(stored(page * PAGE + (uintptr_t)argument % PAGE) == counts[page]);
    return NULL;
}

static void p91_no_store_is_lost_to_a_racing_flush_or_eviction(TEST_STATE)
{
    pthread_t threads[4];
    open_space(128, 512);
    volatile char *both[] = {map(512, true), map(512, true)};
    for (size_t i = 0; i < ARRAY_COUNT(threads); i++)
        assert_ok(pthread_create(&threads[i], NULL, store_counts, (char *)both[i % 2] + 8 * i));
    for (size_t i = 0; i < ARRAY_COUNT(threads); i++)
        assert_ok(pthread_join(threads[i], NULL));
}

static void p94_a_discard_shows_in_every_mapping(TEST_STATE)
{
    open_space(CACHE, 1);
    store(0, 'a');
    volatile char *bytes = map(1, true);
    volatile char *reader = map(1, false);
    bytes[0] = 'X';
    assert_int_equal(reader[0], 'X');
    assert_ok(vmo_discard(file->vmo, 0, PAGE));
    assert_int_equal(reader[0], 'a');
    assert_int_equal(bytes[0], 'a');
    bytes[0] = 'Y';
    assert_int_equal(state_of(0), VMO_SLOT_DIRTY);
}

/* A write to the memfd passes the protection by, as I/O into a pinned page does. */
static void escape_protection(volatile char *bytes, char byte)
{
    bytes[1] = byte;
    backing_flush(file, false);
    int fd = vmo_open_memfd(file->vmo, true);
    assert_int_equal(pwrite(fd, &byte, 1, 0), 1);
    close(fd);
}

static void a_store_that_escapes_protection_is_found(TEST_STATE)
{
    open_space(CACHE, 1);
    volatile char *bytes = map(1, true);
    escape_protection(bytes, 's');
    backing_flush(file, true);
    assert_int_equal(stored(0), 's');

    escape_protection(bytes, 't');
    backing.now += 60 * SECOND;
    backing_flush(file, false);
    assert_int_equal(stored(0), 't');

    escape_protection(bytes, 'e');
    assert_ok(vmo_hint(file->vmo, VMO_DONT_NEED, 0, PAGE));
    pager_relieve_pressure(backing.pager);
    assert_int_equal(bytes[0], 'e');
}

/* The I/O is one thread's, and is still in flight when another syncs pages of its own. */
static void a_sync_of_other_pages_leaves_a_suspect_to_its_own_sync(TEST_STATE)
{
    open_space(CACHE, 2);
    volatile char *bytes = map(2, true);
    bytes[1] = 'X';
    backing_flush(file, false);
    assert_ok(vmo_collect_stores(file->vmo, PAGE, PAGE, true));

    int fd = vmo_open_memfd(file->vmo, true);
    assert_int_equal(pwrite(fd, "s", 1, 0), 1);
    close(fd);
    assert_ok(vmo_collect_stores(file->vmo, 0, PAGE, true));
    assert_int_equal(state_of(0), VMO_SLOT_DIRTY);
}

/* The I/O is still in flight when another thread syncs the same page, twice. */
static void a_short_sync_checks_a_suspect_again(TEST_STATE)
{
    open_space(CACHE, 1024);
    volatile char *bytes = map(1024, true);
    bytes[1] = 'X';
    backing_flush(file, true);
    backing_flush(file, true);

    int fd = vmo_open_memfd(file->vmo, true);
    assert_int_equal(pwrite(fd, "s", 1, 0), 1);
    close(fd);
    assert_ok(vmo_collect_stores(file->vmo, 0, 256 * PAGE, true));
    assert_int_equal(state_of(0), VMO_SLOT_DIRTY);
}

static struct io_horizon read_horizon(void *time, bool look_again)
{
    (void)look_again;
    return (struct io_horizon){*(_Atomic uint64_t *)time, *(_Atomic uint64_t *)time};
}

static void io_is_waited_for_however_long_it_takes(TEST_STATE)
{
    static _Atomic uint64_t ended;
    open_space(CACHE, 1024);
    address_space_watch_io(space, &(struct io_probe){read_horizon, .context = &ended});
    volatile char *bytes = map(1024, true);
    bytes[1] = 'X';
    for (int round = 0; round < 4; round++) {
        backing_flush(file, round % 2);
        backing.now += 600 * SECOND;
        pager_relieve_pressure(backing.pager);
    }

    int fd = vmo_open_memfd(file->vmo, true);
    assert_int_equal(pwrite(fd, "s", 1, 0), 1);
    close(fd);
    backing_flush(file, true);
    assert_int_equal(stored(0), 's');

    ended = backing.now + 1;
    backing_flush(file, true);
    backing.now += 600 * SECOND;
    pager_relieve_pressure(backing.pager);
    assert_int_equal(cache_stats().clean_pages, 0);
}

static void a_sync_fails_if_a_page_had_to_go_before_its_io_ended(TEST_STATE)
{
    static _Atomic uint64_t never;
    open_space(256, 1024);
    address_space_watch_io(space, &(struct io_probe){read_horizon, .context = &never});
    volatile char *bytes = map(1024, true);
    for (uint64_t page = 0; page < 1024; page += 2) {
        bytes[page * PAGE] = 'X';
        backing_flush(file, false);
        backing.now += 10 * SECOND;
        pager_relieve_pressure(backing.pager);
    }
    assert_int_equal(vmo_collect_stores(file->vmo, 0, 1024 * PAGE, true), -EIO);
    assert_ok(vmo_collect_stores(file->vmo, 0, 1024 * PAGE, true));
}

static uint64_t read_amount(void *amount)
{
    return *(_Atomic uint64_t *)amount;
}

static void a_page_that_may_be_pinned_is_watched_until_the_pin_ends(TEST_STATE)
{
    static _Atomic uint64_t pinned;
    open_space(CACHE, 1024);
    address_space_watch_pins(space, read_amount, &pinned);
    volatile char *bytes = map(1024, true);
    bytes[1] = 'X';
    pinned = PAGE;
    backing_flush(file, true);
    for (int round = 0; round < 2; round++) {
        backing.now += 600 * SECOND;
        pager_relieve_pressure(backing.pager);
        backing_flush(file, false);
    }

    int fd = vmo_open_memfd(file->vmo, true);
    assert_int_equal(pwrite(fd, "s", 1, 0), 1);
    close(fd);
    backing_flush(file, true);
    assert_int_equal(stored(0), 's');

    pinned = 0;
    backing_flush(file, true);
    backing.now += 600 * SECOND;
    pager_relieve_pressure(backing.pager);
    assert_int_equal(cache_stats().clean_pages, 0);
}

static void a_reserved_range_is_never_refused(TEST_STATE)
{
    open_space(256, 1024);
    volatile char *bytes = map(1024, true);
    assert_ok(vmo_reserve(file->vmo, 0, 1000 * PAGE, true));
    assert_int_equal(cache_stats().requests[PAGER_READ], 0);
    file->full = true;
    for (uint64_t i = 0; i < 2000; i++)
        assert_false(gets_sigbus(bytes + i % 1000 * PAGE, true));
    assert_true(gets_sigbus(bytes + 1000 * PAGE, true));
    assert_ok(address_space_unmap(space, (uintptr_t)bytes, 1024 * PAGE));
    backing_flush(file, true);
    assert_int_equal(backing.charges, 0);
}

static void an_unused_grant_gives_its_reservation_back(TEST_STATE)
{
    open_space(CACHE, 16);
    volatile char *bytes = map(16, true);
    assert_ok(vmo_reserve(file->vmo, 0, 16 * PAGE, false));
    file->full = true;
    bytes[0] = 'X';
    bytes[PAGE] = 'X';
    assert_int_equal(state_of(3), VMO_SLOT_DIRTY);
    backing_flush(file, true);
    assert_false(gets_sigbus(bytes + 3 * PAGE, true));
    assert_true(gets_sigbus(bytes, true));
}

static void held_pages_never_fault(TEST_STATE)
{
    open_space(64, 512);
    volatile char *bytes = map(512, true);
    assert_int_equal(address_space_hold(space, (uintptr_t)bytes, 100 * PAGE), -ENOSPC);
    assert_int_equal(address_space_hold(space, (uintptr_t)bytes + 512 * PAGE, 1), -EFAULT);
    assert_ok(address_space_hold(space, (uintptr_t)bytes + 1, PAGE));
    for (char round = 1; round < 4; round++) {
        uint64_t before = faults().write_faults;
        bytes[PAGE] = round;
        assert_int_equal(faults().write_faults, before);
        backing_flush(file, false);
        assert_int_equal(stored(PAGE), round);
        for (uint64_t page = 2; page < 512; page++)
            (void)bytes[page * PAGE];
    }
    bytes[0] = 'L';
    assert_ok(address_space_unmap(space, (uintptr_t)bytes, 512 * PAGE));
    backing_flush(file, false);
    assert_int_equal(stored(0), 'L');
}

/* I/O into a held page may outlast the mapping, whether or not the page was a suspect before. */
static void a_page_that_was_held_becomes_a_fresh_suspect(TEST_STATE)
{
    open_space(CACHE, 2);
    volatile char *bytes = map(2, true);
    backing.now += 60 * SECOND;
    bytes[PAGE + 1] = 'X';
    backing_flush(file, false);
    backing_flush(file, true);
    assert_ok(address_space_hold(space, (uintptr_t)bytes, 2 * PAGE));
    backing.now += 60 * SECOND;
    assert_ok(address_space_unmap(space, (uintptr_t)bytes, 2 * PAGE));
    backing_flush(file, false);

    int fd = vmo_open_memfd(file->vmo, true);
    assert_int_equal(pwrite(fd, "st", 2, PAGE - 1), 2);
    close(fd);
    backing_flush(file, true);
    assert_int_equal(stored(PAGE - 1), 's');
    assert_int_equal(stored(PAGE), 't');
}

static void a_readers_hold_leaves_stores_trapped(TEST_STATE)
{
    open_space(CACHE, 1);
    volatile char *bytes = map(1, true);
    assert_ok(address_space_hold(space, (uintptr_t)map(1, false), PAGE));
    bytes[0] = 'X';
    backing_flush(file, true);
    file->full = true;
    assert_true(gets_sigbus(bytes, true));
    assert_int_equal(views[1].bytes[0], 'X');
}

static void part_of_a_mapping_can_be_unmapped(TEST_STATE)
{
    struct vmo_mapping_stats mapped;
    open_space(CACHE, 8);
    volatile char *bytes = map(8, true);
    for (uint64_t page = 0; page < 8; page++)
        bytes[page * PAGE] = 'X';
    assert_ok(munmap((char *)bytes + 2 * PAGE, 2 * PAGE));
    backing_flush(file, true);
    assert_ok(address_space_unmap(space, (uintptr_t)bytes + 2 * PAGE, 2 * PAGE));
    assert_ok(vmo_get_mapping_stats(file->vmo, &mapped));
    assert_int_equal(mapped.trapped_writable, 2);
    assert_int_equal(stored(3 * PAGE), 'X');
    bytes[5 * PAGE] = 'Y';
    assert_int_equal(state_of(5), VMO_SLOT_DIRTY);
    assert_int_equal(vmo_unshare(file->vmo), -EBUSY);
    views[0].pages = 2;
    views[view_count++] = (struct view){bytes + 4 * PAGE, 4};
}

static void a_clients_false_claims_do_no_harm(TEST_STATE)
{
    struct address_space *other;
    open_space(CACHE, 2);
    assert_int_equal(address_space_create(open("/dev/zero", O_RDONLY), &other), -EINVAL);
    assert_int_equal(address_space_map(space, 1, PAGE, file->vmo, 0, true), -EINVAL);
    assert_int_equal(address_space_map(space, PAGE, -PAGE, file->vmo, 0, true), -EINVAL);
    assert_int_equal(address_space_map(space, PAGE, PAGE, file->vmo, -PAGE, true), -ERANGE);
    assert_ok(address_space_map(space, 16 * PAGE, 2 * PAGE, file->vmo, 0, true));
    volatile char *bytes = map(2, true);
    bytes[0] = 'X';
    assert_ok(madvise((char *)bytes, PAGE, MADV_REMOVE));
    assert_int_equal(bytes[0], 0);
    backing_flush(file, true);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_teardown(p9_p17_p58_a_touch_reads_and_a_store_dirties_one_page, teardown),
        cmocka_unit_test_teardown(p34_begin_protects_the_page_in_every_mapping, teardown),
        cmocka_unit_test_teardown(p19_a_refused_store_is_sigbus_in_any_state, teardown),
        cmocka_unit_test_teardown(p19_a_bad_page_is_sigbus_and_spares_its_neighbours, teardown),
        cmocka_unit_test_teardown(past_the_end_is_sigbus_until_the_file_grows, teardown),
        cmocka_unit_test_teardown(a_sequential_writer_is_served_in_batches, teardown),
        cmocka_unit_test_teardown(so_is_one_that_goes_backwards, teardown),
        cmocka_unit_test_teardown(an_unused_grant_leaves_a_dirty_zero_as_it_was, teardown),
        cmocka_unit_test_teardown(a_mapping_may_be_far_larger_than_the_cache, teardown),
        cmocka_unit_test_teardown(p91_no_store_is_lost_to_a_racing_flush_or_eviction, teardown),
        cmocka_unit_test_teardown(p94_a_discard_shows_in_every_mapping, teardown),
        cmocka_unit_test_teardown(a_store_that_escapes_protection_is_found, teardown),
        cmocka_unit_test_teardown(a_sync_of_other_pages_leaves_a_suspect_to_its_own_sync, teardown),
        cmocka_unit_test_teardown(a_short_sync_checks_a_suspect_again, teardown),
        cmocka_unit_test_teardown(io_is_waited_for_however_long_it_takes, teardown),
        cmocka_unit_test_teardown(a_sync_fails_if_a_page_had_to_go_before_its_io_ended, teardown),
        cmocka_unit_test_teardown(a_page_that_may_be_pinned_is_watched_until_the_pin_ends,
                                  teardown),
        cmocka_unit_test_teardown(a_reserved_range_is_never_refused, teardown),
        cmocka_unit_test_teardown(an_unused_grant_gives_its_reservation_back, teardown),
        cmocka_unit_test_teardown(held_pages_never_fault, teardown),
        cmocka_unit_test_teardown(a_page_that_was_held_becomes_a_fresh_suspect, teardown),
        cmocka_unit_test_teardown(a_readers_hold_leaves_stores_trapped, teardown),
        cmocka_unit_test_teardown(part_of_a_mapping_can_be_unmapped, teardown),
        cmocka_unit_test_teardown(a_clients_false_claims_do_no_harm, teardown),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
