/* The space promise, for pages that a snapshot shares. */
#include "fs/snapshot/arrival.h"
#include "pager/mapping.h"
#include "tests/space/sharing.h"

static void ten_rounds_lose_no_capacity(void **state)
{
    struct fs *fs = fs_in(state);
    uint64_t first = 0;

    for (int round = 0; round < 10; round++) {
        struct fs_file *file = new_file(fs, "file");
        uint64_t size = pour(file, UINT64_MAX, 1);

        first = first ? first : size;
        assert_in_range(size, first - 2 * PAGE, first + 2 * PAGE);
        size = align_down(size * 2 / 3, PAGE);
        assert_ok(fs_truncate(file, size));
        take(fs);

        uint64_t overwritten = pour(file, size, 2);

        assert_in_range(overwritten, size * 45 / 100, size * 51 / 100);
        assert_snapshot_holds(fs, "file", size, 1);
        drop(fs);
        assert_holds(file, 0, overwritten, 2);
        assert_holds(file, overwritten, size, 1);
        fs_file_close(file);
        assert_ok(remove_file(fs, "file"));
        assert_int_equal(space_of(fs).live, 0);
        assert_int_equal(space_of(fs).metadata, 1);
    }
}

static void a_full_volume_overwrites_only_what_no_snapshot_shares(void **state)
{
    struct fs *fs = fs_in(state);
    struct fs_file *file = new_file(fs, "file");

    pour(file, 4 * MIB, 1);
    take(fs);
    pour(file, MIB, 2);
    fill_with(new_file(fs, "ballast"));
    assert_in_range(pour(file, 4 * MIB, 3), MIB, MIB + 2 * PAGE);
    assert_snapshot_holds(fs, "file", 4 * MIB, 1);
    drop(fs);
    fill_with(new_file(fs, "more"));
    assert_int_equal(pour(file, 4 * MIB, 4), 4 * MIB);
    fs_file_close(file);
}

static void held_pages_stay_promised(void **state)
{
    struct fs *fs = fs_in(state);
    struct fs_file *file = new_file(fs, "file");

    assert_ok(fs_fallocate(file, 0, 0, 4 * MIB));
    take(fs);
    fill_with(new_file(fs, "ballast"));
    assert_int_equal(pour(file, 4 * MIB, 1), 4 * MIB);
    assert_snapshot_holds(fs, "file", 4 * MIB, 0);
    fs_file_close(file);
}

static void roll_back(struct test_volume *volume)
{
    uint64_t dropped;

    test_volume_close(volume);
    assert_ok(snapshot_rollback(volume->path, &volume->options, "s", false, &dropped, NULL));
    test_volume_open(volume);
}

static void a_rollback_of_a_full_volume_holds_pages_again(void **state)
{
    struct fs_file *file = new_file(fs_in(state), "file");

    assert_ok(fs_fallocate(file, 0, 0, 4 * MIB));
    take(fs_in(state));
    pour(file, 3 * MIB, 1);
    fs_file_close(file);
    fill_with(new_file(fs_in(state), "ballast"));
    roll_back(*state);
    assert_int_equal(space_of(fs_in(state)).held, 4 * MIB / PAGE);
    assert_int_equal(space_of(fs_in(state)).live, 0);
}

static void a_rollback_gives_up_holds_that_no_longer_fit(void **state)
{
    struct fs *fs = fs_in(state);
    struct fs_file *file = new_file(fs, "file");

    assert_ok(fs_fallocate(file, 0, 0, 8 * MIB));
    fs_file_close(file);
    take(fs);
    assert_ok(remove_file(fs, "file"));
    assert_ok(fs_shrink(fs, fs_least_size(fs), NULL));
    assert_true(space_of(fs).capacity < 8 * MIB / PAGE);
    roll_back(*state);
    assert_int_equal(space_of(fs_in(state)).held, 0);
    assert_snapshot_holds(fs_in(state), "file", 8 * MIB, 0);
}

/* Such a reservation, as a passthrough mapping has, may stand on what the overwrites give back. */
static void a_snapshot_needs_room_for_lasting_reservations(void **state)
{
    struct fs *fs = fs_in(state);
    struct fs_file *file = new_file(fs, "file");
    struct fs_file *ballast = new_file(fs, "ballast");

    pour(file, MIB, 1);

    uint64_t size = pour(ballast, UINT64_MAX, 0xba);

    assert_ok(fs_truncate(ballast, size - MIB / 4));
    assert_ok(vmo_untrapped_begin(fs_file_vmo(file), true));
    assert_int_equal(snapshot_create(fs, "s", NULL, NULL), -ENOSPC);
    assert_ok(fs_truncate(ballast, size - 2 * MIB));
    take(fs);
    fs_file_close(ballast);
    fill_with(new_file(fs, "more"));
    assert_int_equal(pour(file, MIB, 2), MIB);
    vmo_untrapped_end(fs_file_vmo(file), true);
    assert_snapshot_holds(fs, "file", MIB, 1);
    fs_file_close(file);
}

/* The first versions free nothing, so the later ones have only the standing pool. */
static void sync_ranges_of_a_lasting_reservation(struct fs *fs, struct fs_file *file, uint64_t size)
{
    static uint8_t bytes[RUN];

    fill_with(new_file(fs, "ballast"));
    for (int version = 2; version < 4; version++) {
        memset(bytes, version, sizeof(bytes));
        for (uint64_t offset = 0; offset < size; offset += RUN)
            assert_int_equal(vmo_stream_write(fs_file_vmo(file), bytes, offset, RUN), RUN);
        assert_ok(fs_sync_range(file, 0, size));
    }
    vmo_untrapped_end(fs_file_vmo(file), true);
    fs_file_close(file);
}

#define LASTING_SIZE (13 * MIB)

/* Each commit needs room for a whole version beside the last, and the snapshot keeps the first. */
static void a_snapshot_reserves_again_for_a_mapping(void **state)
{
    struct fs *fs = fs_in(state);
    struct fs_file *file = new_file(fs, "file");
    uint64_t size = 8 * MIB;
    static uint8_t bytes[RUN];

    pour(file, size, 1);
    assert_ok(fs_file_map_writable(file));
    assert_ok(vmo_untrapped_begin(fs_file_vmo(file), true));
    take(fs);
    fill_with(new_file(fs, "ballast"));
    for (int version = 2; version < 5; version++) {
        memset(bytes, version, sizeof(bytes));
        for (uint64_t offset = 0; offset < size; offset += RUN)
            assert_int_equal(vmo_stream_write(fs_file_vmo(file), bytes, offset, RUN), RUN);
        assert_ok(fs_sync_spans(&(struct fs_span){file, 0, size}, 1));

        struct journal_space space = space_of(fs);

        assert_in_range(space.live + space.reserved, 0, space.capacity);
    }
    assert_snapshot_holds(fs, "file", size, 1);
    assert_ok(snapshot_delete(fs, "s", false, NULL));
    vmo_untrapped_end(fs_file_vmo(file), true);
    fs_file_close(file);
}

static void a_mapping_of_shared_pages_syncs_again_and_again(void **state)
{
    struct fs_file *file = new_file(fs_in(state), "file");

    pour(file, LASTING_SIZE, 1);
    take(fs_in(state));
    assert_ok(fs_file_map_writable(file));
    assert_ok(vmo_untrapped_begin(fs_file_vmo(file), true));
    sync_ranges_of_a_lasting_reservation(fs_in(state), file, LASTING_SIZE);
    assert_snapshot_holds(fs_in(state), "file", LASTING_SIZE, 1);
}

static void a_mapping_of_holes_syncs_again_and_again(void **state)
{
    struct fs_file *file = new_file(fs_in(state), "file");

    assert_ok(fs_truncate(file, LASTING_SIZE));
    assert_ok(fs_file_map_writable(file));
    assert_ok(vmo_untrapped_begin(fs_file_vmo(file), true));
    sync_ranges_of_a_lasting_reservation(fs_in(state), file, LASTING_SIZE);
}

static void a_snapshot_keeps_no_swapped_page(void **state)
{
    struct fs *fs = fs_in(state);
    struct fs_file *file = new_file(fs, "file");
    static const uint8_t bytes[RUN] = {1};

    assert_ok(fs_begin(file, 0, NULL, NULL));
    for (uint64_t offset = 0; offset < 6 * MIB; offset += RUN)
        assert_int_equal(fs_write(file, bytes, RUN, offset, 0), RUN);
    take(fs);
    assert_true(space_of(fs).live > 0);
    assert_ok(fs_abort(file));
    fs_file_close(file);
    assert_int_equal(space_of(fs).live, 0);
    assert_snapshot_holds(fs, "file", 0, 0);
}

/* After a rollback to a received tree, the first line can be unused. */
static void received_pages_never_pass_for_those_of_a_live_file(void **state)
{
    struct snapshot first;
    struct arrival arrival;

    assert_ok(snapshot_create(fs_in(state), "first", &first, NULL));

    struct snapshot coming = {.name = "s", .next_ino = first.next_ino};

    assert_ok(arrival_begin(fs_in(state), &coming, first.id, &arrival, NULL));
    assert_ok(arrival_finish(&arrival, NULL));
    assert_ok(snapshot_delete(fs_in(state), "first", false, NULL));
    roll_back(*state);
    coming.name[0] = 't';
    assert_ok(arrival_begin(fs_in(state), &coming, NULL, &arrival, NULL));
    assert_true(arrival_owner(&arrival, FS_ROOT_INO) >= INO_LIMIT);
    arrival_abort(&arrival);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        space_test(ten_rounds_lose_no_capacity),
        space_test(a_full_volume_overwrites_only_what_no_snapshot_shares),
        space_test(held_pages_stay_promised),
        space_test(a_rollback_of_a_full_volume_holds_pages_again),
        space_test(a_rollback_gives_up_holds_that_no_longer_fit),
        space_test(a_snapshot_needs_room_for_lasting_reservations),
        lasting_test(a_snapshot_reserves_again_for_a_mapping),
        lasting_test(a_mapping_of_shared_pages_syncs_again_and_again),
        lasting_test(a_mapping_of_holes_syncs_again_and_again),
        space_test(a_snapshot_keeps_no_swapped_page),
        space_test(received_pages_never_pass_for_those_of_a_live_file),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
