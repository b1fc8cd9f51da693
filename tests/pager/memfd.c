/* Shared VMOs, and untrapped mappings of them. */
#include "pager/base/state.h"
#include "tests/pager/view.h"
#include "util/clock.h"

#include <stdlib.h>
#include <string.h>

/* ---- The memfd ---- */

static void sharing_keeps_bytes_and_states(TEST_STATE)
{
    char byte;
    open_file(CACHE, 3);
    store(0, 'a');
    assert_ok(vmo_unshare(file->vmo));
    assert_ok(vmo_read(file->vmo, &byte, 0, 1));
    assert_ok(vmo_write(file->vmo, "XY", 2 * PAGE - 1, 2));
    assert_ok(vmo_writeback_begin(file->vmo, 2 * PAGE, PAGE, false));
    for (int round = 0; round < 2; round++) {
        assert_ok(round ? vmo_unshare(file->vmo) : vmo_share(file->vmo));
        assert_int_equal(state_of(0), VMO_SLOT_CLEAN);
        assert_int_equal(state_of(1), VMO_SLOT_DIRTY);
        assert_int_equal(state_of(2), VMO_SLOT_AWAITING_CLEAN);
        assert_ok(vmo_read(file->vmo, &byte, 2 * PAGE, 1));
        assert_int_equal(byte, 'Y');
    }
    assert_int_equal(vmo_open_memfd(file->vmo, false), -EBADFD);
}

static void the_memfd_has_the_stream_size_and_no_write_permission(TEST_STATE)
{
    open_file(CACHE, 1);
    assert_int_equal(vmo_stream_write(file->vmo, "X", PAGE + 5, 1), 1);
    assert_int_equal(memfd_status().st_size, PAGE + 6);
    assert_ok(vmo_adopt_stream_size(file->vmo, 7));
    assert_int_equal(memfd_status().st_size, 7);
    assert_int_equal(memfd_status().st_mode & 0777, 0400);
    int fd = vmo_open_memfd(file->vmo, false);
    assert_true(mmap(NULL, PAGE, PROT_WRITE, MAP_SHARED, fd, 0) == MAP_FAILED);
    close(fd);
}

static void a_mapping_keeps_the_memfd_in_use(TEST_STATE)
{
    open_file(CACHE, 1);
    assert_int_equal(vmo_memfd_in_use(file->vmo), 0);
    for (int writable = 0; writable < 2; writable++) {
        map_memfd(1, writable, MAP_SHARED);
        assert_int_equal(vmo_memfd_in_use(file->vmo), 1);
        unmap_all();
        assert_int_equal(vmo_memfd_in_use(file->vmo), 0);
    }
}

static void a_truncated_memfd_does_no_harm_to_the_pager(TEST_STATE)
{
    char byte = 'X';
    open_file(CACHE, 2);
    assert_ok(vmo_write(file->vmo, &byte, PAGE, 1));
    int fd = vmo_open_memfd(file->vmo, true);
    assert_ok(ftruncate(fd, 0));
    close(fd);
    assert_ok(vmo_read(file->vmo, &byte, PAGE, 1));
    assert_int_equal(byte, 0);
    backing_flush(file, true);
}

static uint64_t buffers_in_memory(void)
{
    const struct arena *arena = &backing.pager->arena;
    unsigned char *resident = malloc(arena->count);
    uint64_t count = 0;
    assert_ok(mincore(arena->buffers, arena->count * PAGE, resident));
    for (uint64_t i = 0; i < arena->count / arena->group; i++)
        count += (resident[i] & 1) * arena->group;
    free(resident);
    return count;
}

static void buffers_give_their_memory_up_to_the_memfd(TEST_STATE)
{
    open_file(CACHE, CACHE);
    struct backing_file *plain = backing_add(CACHE * PAGE, CACHE);
    memset(plain->bytes, 'p', CACHE * PAGE);
    memset(file->bytes, 's', CACHE * PAGE);
    assert_ok(vmo_commit(plain->vmo, 0, CACHE * PAGE));
    assert_true(buffers_in_memory() >= CACHE);
    assert_ok(vmo_commit(file->vmo, 0, CACHE * PAGE));
    assert_int_equal(memfd_status().st_blocks * 512, CACHE * PAGE);
    assert_true(buffers_in_memory() <= 4 * MIB / PAGE);
    pager_relieve_pressure(backing.pager);
    assert_int_equal(buffers_in_memory(), 0);
}

/* ---- Untrapped mappings ---- */

static void untrapped_stores_are_found_and_stay_reserved(TEST_STATE)
{
    open_file(CACHE, 8);
    store(PAGE, 'b');
    assert_ok(vmo_untrapped_begin(file->vmo, true));
    volatile char *bytes = map_memfd(8, true, MAP_SHARED);
    assert_int_equal(bytes[PAGE], 'b');
    file->full = true;
    for (char round = 1; round < 4; round++) {
        bytes[3 * PAGE] = round;
        backing_flush(file, false);
        backing_flush(file, true);
        assert_int_equal(stored(3 * PAGE), round);
        assert_int_equal(file->pages_written, round);
        assert_int_equal(backing.charges, 8);
        assert_true(was_modified());
    }
    bytes[0] = 'L';
    vmo_untrapped_end(file->vmo, true);
    assert_int_equal(backing.charges, 1);
    backing_flush(file, false);
    assert_int_equal(stored(0), 'L');
}

static void a_store_that_is_undone_after_the_copy_is_found(TEST_STATE)
{
    char copy[PAGE];
    open_file(CACHE, 1);
    assert_ok(vmo_untrapped_begin(file->vmo, true));
    volatile char *bytes = map_memfd(1, true, MAP_SHARED);
    bytes[0] = 1;
    assert_ok(vmo_collect_stores(file->vmo, 0, PAGE, true));
    assert_ok(vmo_writeback_begin(file->vmo, 0, PAGE, false));
    bytes[0] = 2;
    assert_ok(vmo_writeback_copy(file->vmo, copy, 0, 10));
    bytes[0] = 1;
    assert_ok(vmo_writeback_end(file->vmo, 0, PAGE));
    vmo_untrapped_end(file->vmo, true);
    assert_int_equal(state_of(0), VMO_SLOT_DIRTY);
}

static void an_untrapped_vmo_must_fit_the_cache_and_the_store(TEST_STATE)
{
    open_file(64, 57);
    assert_int_equal(vmo_untrapped_begin(file->vmo, false), -EFBIG);
    assert_ok(vmo_adopt_stream_size(file->vmo, 50 * PAGE));
    file->full = true;
    assert_int_equal(vmo_untrapped_begin(file->vmo, true), -ENOSPC);
    file->full = false;
    assert_ok(vmo_untrapped_begin(file->vmo, true));
    assert_int_equal(vmo_stream_write(file->vmo, "X", 55 * PAGE, 1), 1);
    assert_int_equal(backing.charges, 56);
    assert_int_equal(vmo_stream_write(file->vmo, "X", 56 * PAGE, 1), -ENOSPC);
    assert_int_equal(vmo_set_stream_size(file->vmo, 57 * PAGE), -ENOSPC);
    assert_int_equal(vmo_untrapped_prepare(file->vmo, 57 * PAGE), -ENOSPC);
    backing.now += 60 * SECOND;
    pager_relieve_pressure(backing.pager);
    assert_int_equal(cache_stats().evictions, 0);
    vmo_untrapped_end(file->vmo, true);
}

static void an_untrapped_mapping_follows_discards_and_growth(TEST_STATE)
{
    open_file(CACHE, 2);
    store(0, 'a');
    store(PAGE, 'b');
    assert_ok(vmo_untrapped_begin(file->vmo, true));
    volatile char *bytes = map_memfd(4, true, MAP_SHARED);
    store(0, 'n');
    store(PAGE, 0);
    assert_ok(vmo_discard(file->vmo, 0, 2 * PAGE));
    assert_int_equal(bytes[0], 'a');
    assert_ok(vmo_untrapped_reload(file->vmo));
    assert_int_equal(bytes[0], 'n');
    assert_int_equal(bytes[PAGE], 0);

    assert_ok(vmo_untrapped_prepare(file->vmo, 4 * PAGE));
    assert_ok(vmo_adopt_stream_size(file->vmo, 4 * PAGE));
    bytes[3 * PAGE] = 'G';
    backing_flush(file, false);
    assert_int_equal(stored(3 * PAGE), 'G');
    assert_int_equal(file->pages_written, 1);
    vmo_untrapped_end(file->vmo, true);
}

static void no_sync_succeeds_while_a_failed_reload_hides_stores(TEST_STATE)
{
    open_file(CACHE, 2);
    assert_ok(vmo_untrapped_begin(file->vmo, true));
    volatile char *bytes = map_memfd(2, true, MAP_SHARED);
    assert_ok(vmo_discard(file->vmo, 0, 2 * PAGE));
    assert_ok(vmo_collect_stores(file->vmo, 0, 2 * PAGE, true));
    file->bad_page = 0;
    assert_true(vmo_untrapped_reload(file->vmo) < 0);
    bytes[0] = 'X';
    int error = vmo_collect_stores(file->vmo, 0, 2 * PAGE, true);

    file->bad_page = NO_PAGE;
    assert_ok(vmo_untrapped_reload(file->vmo));
    int late_error = vmo_collect_stores(file->vmo, 0, 2 * PAGE, true);
    bytes[0] = 'Y';
    backing_flush(file, true);
    vmo_untrapped_end(file->vmo, true);
    assert_int_equal(error, -EIO);
    assert_int_equal(late_error, -EIO);
    assert_int_equal(stored(0), 'Y');
}

static void *begin_untrapped(void *unused)
{
    REQUIRE(vmo_untrapped_begin(file->vmo, false) == 0);
    return unused;
}

static void zeroing_shows_at_once_while_an_untrapped_vmo_loads(TEST_STATE)
{
    pthread_t loader;
    open_file(CACHE, 2);
    assert_ok(vmo_write(file->vmo, "X", PAGE, 1));
    volatile char *bytes = map_memfd(2, false, MAP_SHARED);
    uint64_t reads = cache_stats().requests[PAGER_READ];

    pthread_mutex_lock(&file->lock);
    assert_ok(pthread_create(&loader, NULL, begin_untrapped, NULL));
    while (cache_stats().requests[PAGER_READ] == reads)
        usleep(1000);
    REQUIRE(vmo_zero(file->vmo, PAGE, PAGE) == 0);
    char seen = bytes[PAGE];
    pthread_mutex_unlock(&file->lock);

    assert_ok(pthread_join(loader, NULL));
    vmo_untrapped_end(file->vmo, false);
    assert_int_equal(seen, 0);
}

static void both_kinds_of_mapping_see_each_other(TEST_STATE)
{
    open_space(CACHE, 4);
    volatile char *trapped = map(4, true);
    trapped[0] = 'T';
    assert_ok(vmo_untrapped_begin(file->vmo, false));
    assert_int_equal(backing.charges, 4 + 1);
    volatile char *untrapped = map_memfd(4, false, MAP_SHARED);
    for (char round = 1; round < 3; round++) {
        trapped[0] = round;
        assert_int_equal(untrapped[0], round);
        backing_flush(file, false);
        assert_int_equal(stored(0), round);
    }
    vmo_untrapped_end(file->vmo, false);
    trapped[0] = 'A';
    assert_int_equal(state_of(0), VMO_SLOT_DIRTY);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_teardown(sharing_keeps_bytes_and_states, teardown),
        cmocka_unit_test_teardown(the_memfd_has_the_stream_size_and_no_write_permission, teardown),
        cmocka_unit_test_teardown(a_mapping_keeps_the_memfd_in_use, teardown),
        cmocka_unit_test_teardown(a_truncated_memfd_does_no_harm_to_the_pager, teardown),
        cmocka_unit_test_teardown(buffers_give_their_memory_up_to_the_memfd, teardown),
        cmocka_unit_test_teardown(untrapped_stores_are_found_and_stay_reserved, teardown),
        cmocka_unit_test_teardown(a_store_that_is_undone_after_the_copy_is_found, teardown),
        cmocka_unit_test_teardown(an_untrapped_vmo_must_fit_the_cache_and_the_store, teardown),
        cmocka_unit_test_teardown(an_untrapped_mapping_follows_discards_and_growth, teardown),
        cmocka_unit_test_teardown(no_sync_succeeds_while_a_failed_reload_hides_stores, teardown),
        cmocka_unit_test_teardown(zeroing_shows_at_once_while_an_untrapped_vmo_loads, teardown),
        cmocka_unit_test_teardown(both_kinds_of_mapping_see_each_other, teardown),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
