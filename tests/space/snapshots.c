/* The space promise, on volumes whose pages and rows a snapshot shares. */
#include "fs/check/check.h"
#include "fs/snapshot/arrival.h"
#include "pager/mapping.h"
#include "tests/support/volume.h"
#include "util/macros.h"

#include <fcntl.h>
#include <stdio.h>

#define PAGE FS_PAGE_SIZE
#define RUN (32 * PAGE)
#define SMALL_FILES_MAX 100000

static int set_up(void **state)
{
    *state = test_volume_make(24 * MIB, &(struct fs_options){.cache_size = FS_CACHE_MIN});
    return 0;
}

static struct journal_space space_of(struct fs *fs)
{
    struct journal_space space;

    assert_ok(fs_sync(fs));
    journal_get_space(fs_journal(fs), &space);
    return space;
}

/* What is stored may borrow from the standing pool, and take nothing of the cleaner's. */
static int tear_down(void **state)
{
    struct test_volume *volume = *state;
    struct journal_space space = space_of(volume->fs);
    struct check_summary summary;

    assert_in_range(space.live + space.held + space.metadata, 0, space.capacity + space.standing);
    test_volume_close(volume);
    assert_ok(check_volume(volume->path, &(struct check_options){.data = true}, &summary, NULL));
    assert_string_equal(summary.first.text, "");
    test_volume_free(volume);
    return 0;
}

static struct fs *fs_in(void **state)
{
    return ((struct test_volume *)*state)->fs;
}

static struct fs_file *new_file(struct fs *fs, const char *name)
{
    struct fs_file *file;

    assert_ok(
        fs_file_open(fs, test_create(fs, FS_ROOT_INO, name, S_IFREG | 0644), O_RDWR, 1, &file));
    return file;
}

static int remove_file(struct fs *fs, const char *name)
{
    struct stat attr;

    assert_ok(fs_lookup(fs, FS_ROOT_INO, name, &attr));

    int rc = fs_unlink(fs, FS_ROOT_INO, name);

    fs_forget(fs, attr.st_ino);
    return rc;
}

/* Writes until `size` or ENOSPC, and returns how far it got. All of that must then sync. */
static uint64_t pour(struct fs_file *file, uint64_t size, uint8_t byte)
{
    static uint8_t bytes[RUN];
    uint64_t done = 0;

    memset(bytes, byte, sizeof(bytes));
    while (done < size) {
        ssize_t put = fs_write(file, bytes, min_u64(RUN, size - done), done, 0);

        if (put == -ENOSPC)
            break;
        assert_true(put > 0);
        done += (uint64_t)put;
    }
    assert_ok(fs_fsync(file));
    return done;
}

static void fill_with(struct fs_file *ballast)
{
    pour(ballast, UINT64_MAX, 0xba);
    fs_file_close(ballast);
}

static void assert_holds(struct fs_file *file, uint64_t from, uint64_t end, uint8_t byte)
{
    uint8_t expected[PAGE];
    uint8_t found[PAGE];

    memset(expected, byte, sizeof(expected));
    for (uint64_t offset = from; offset < end; offset += PAGE) {
        assert_int_equal(fs_read(file, found, PAGE, offset), PAGE);
        assert_memory_equal(found, expected, PAGE);
    }
}

static void assert_snapshot_holds(struct fs *fs, const char *name, uint64_t size, uint8_t byte)
{
    const char *path[] = {".pagerfs", "snapshots", "s", name};
    struct stat attr = {.st_ino = FS_ROOT_INO};
    struct fs_file *file;

    for (size_t i = 0; i < ARRAY_COUNT(path); i++)
        assert_ok(fs_lookup(fs, attr.st_ino, path[i], &attr));
    assert_int_equal(attr.st_size, size);
    assert_ok(fs_file_open(fs, attr.st_ino, O_RDONLY, 1, &file));
    assert_holds(file, 0, size, byte);
    fs_file_close(file);
}

static void take(struct fs *fs)
{
    assert_ok(snapshot_create(fs, "s", NULL, NULL));
}

static void drop(struct fs *fs)
{
    assert_ok(snapshot_delete(fs, "s", false, NULL));
}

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

static int set_up_for_lasting(void **state)
{
    *state = test_volume_make(48 * MIB, &(struct fs_options){.cache_size = 64 * MIB});
    return 0;
}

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

static const char *small_name(int number)
{
    static char name[16];

    snprintf(name, sizeof(name), "%d", number);
    return name;
}

/* Fills the volume with the rows of empty files, under a snapshot. Returns their number. */
static int share_small_files(struct fs *fs)
{
    struct fs_new_inode spec = {.mode = S_IFREG | 0644};
    struct fs_file *room = new_file(fs, "room");
    struct stat attr;
    int count = 0;

    pour(room, 2 * MIB, 1);
    while (count < SMALL_FILES_MAX &&
           fs_create(fs, FS_ROOT_INO, small_name(count), &spec, &attr) == 0)
        count++;
    assert_ok(fs_truncate(room, 2 * MIB - 4 * PAGE));
    fs_file_close(room);
    take(fs);
    return count;
}

static void deleting_shared_files_stops_in_time_and_the_snapshot_still_goes(void **state)
{
    struct fs *fs = fs_in(state);
    int count = share_small_files(fs);
    int removed = 0;
    int rc = 0;

    while (removed < count && (rc = remove_file(fs, small_name(removed))) == 0)
        removed++;
    assert_in_range(removed, 1000, count - 1);
    assert_int_equal(rc, -ENOSPC);
    drop(fs);
    while (removed < count)
        assert_ok(remove_file(fs, small_name(removed++)));
    assert_ok(remove_file(fs, "room"));
    assert_int_equal(space_of(fs).metadata, 1);
}

static void growing_shared_files_is_refused_at_the_call(void **state)
{
    struct fs *fs = fs_in(state);
    int count = share_small_files(fs);
    int rc = 0;

    for (int i = 0; i < count && rc == 0; i++) {
        struct stat attr;

        assert_ok(fs_lookup(fs, FS_ROOT_INO, small_name(i), &attr));
        rc = fs_truncate_by_name(fs, attr.st_ino, 1, GIB);
    }
    assert_int_equal(rc, -ENOSPC);
}

typedef int file_change(struct fs_file *file);

static int grow(struct fs_file *file)
{
    return fs_truncate(file, GIB);
}

static int punch_nothing(struct fs_file *file)
{
    return fs_fallocate(file, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, 0, PAGE);
}

static int keep_size_in_a_transaction(struct fs_file *file)
{
    assert_ok(fs_begin(file, 0, NULL, NULL));

    int rc = fs_truncate(file, 0);

    assert_ok(fs_fsync(file));
    return rc;
}

/* A time that has moved is stored by a flush, which saves the inode's row whatever the room. */
static void refusals_save_no_rows(void **state)
{
    file_change *changes[] = {grow, punch_nothing, keep_size_in_a_transaction};
    struct fs *fs = fs_in(state);
    int count = share_small_files(fs);
    size_t refused = 0;
    struct journal_space before = {};

    for (int i = 0; i < count && refused < 300 * ARRAY_COUNT(changes); i++) {
        struct fs_file *file;
        struct stat attr;

        assert_ok(fs_lookup(fs, FS_ROOT_INO, small_name(i), &attr));
        assert_ok(fs_file_open(fs, attr.st_ino, O_RDWR, 1, &file));

        int rc = changes[refused / 300](file);

        fs_file_close(file);
        if (rc && !refused)
            before = space_of(fs);
        if (rc || refused) {
            assert_int_equal(rc, -ENOSPC);
            refused++;
        }
    }
    assert_int_equal(refused, 300 * ARRAY_COUNT(changes));
    assert_in_range(space_of(fs).metadata, 0, before.metadata);
}

static void reading_leaves_the_room_for_deletes(void **state)
{
    struct fs *fs = fs_in(state);
    int count = share_small_files(fs);

    for (int i = 0; i < count / 4; i++) {
        struct fs_file *file;
        struct stat attr;

        assert_ok(fs_lookup(fs, FS_ROOT_INO, small_name(i), &attr));
        assert_ok(fs_file_open(fs, attr.st_ino, O_RDONLY, 1, &file));
        fs_file_accessed(file);
        fs_file_close(file);
    }
    assert_ok(remove_file(fs, "room"));
}

static void a_refused_store_moves_no_time(void **state)
{
    static const uint8_t bytes[PAGE] = {2};
    struct fs *fs = fs_in(state);
    struct fs_file *file = new_file(fs, "file");
    struct fs_file *last = new_file(fs, "last");
    struct stat before;
    struct stat after;

    pour(file, PAGE, 1);
    take(fs);
    fill_with(new_file(fs, "ballast"));
    fill_with(last);
    assert_ok(fs_getattr(fs, fs_file_ino(file), &before));
    assert_int_equal(fs_write(file, bytes, PAGE, 0, FS_WRITEPAGE), -ENOSPC);
    assert_ok(fs_getattr(fs, fs_file_ino(file), &after));
    assert_memory_equal(&before.st_mtim, &after.st_mtim, sizeof(after.st_mtim));
    fs_file_close(file);
}

/* A file of many rows and one page: saving its rows takes more than the standing pool lends. */
static struct fs_file *splinter(struct fs_file *file)
{
    pour(file, PAGE, 1);
    for (uint64_t size = PAGE; size < 32768 * PAGE; size *= 2)
        assert_int_equal(fs_copy(file, 0, file, size, size), size);
    return file;
}

static struct fs_file *make_splintered(struct fs *fs)
{
    return splinter(new_file(fs, "file"));
}

/* As a log that has filled the volume since the snapshot. */
static void a_full_volume_truncates_what_no_snapshot_shares(void **state)
{
    struct fs *fs = fs_in(state);
    struct fs_file *file = new_file(fs, "file");

    take(fs);
    splinter(file);
    fill_with(new_file(fs, "ballast"));
    assert_ok(fs_truncate(file, 0));
    assert_true(space_of(fs).available > 512);
    fs_file_close(file);
}

static void truncate_across_a_snapshot(struct fs *fs, struct fs_file *file)
{
    assert_ok(fs_begin(file, 0, NULL, NULL));
    assert_ok(fs_truncate(file, 0));
    take(fs);
    fill_with(new_file(fs, "ballast"));
    assert_ok(fs_fsync(file));

    struct journal_space space = space_of(fs);

    assert_in_range(space.live + space.metadata, 0, space.capacity);
    fs_file_close(file);
}

static void a_second_snapshot_reserves_for_an_open_truncation_too(void **state)
{
    struct fs *fs = fs_in(state);
    struct fs_file *file = new_file(fs, "file");

    assert_ok(snapshot_create(fs, "first", NULL, NULL));
    splinter(file);
    truncate_across_a_snapshot(fs, file);
}

static void a_truncation_is_refused_whole(void **state)
{
    struct fs *fs = fs_in(state);
    struct fs_file *file = make_splintered(fs);

    take(fs);
    fill_with(new_file(fs, "ballast"));
    assert_int_equal(fs_truncate(file, 0), -ENOSPC);
    assert_holds(file, 32767 * PAGE, 32768 * PAGE, 1);
    assert_ok(remove_file(fs, "ballast"));
    assert_ok(fs_truncate(file, 0));
    fs_file_close(file);
}

static void a_deleted_file_waits_for_the_snapshot_to_go(void **state)
{
    struct fs *fs = fs_in(state);

    fs_file_close(make_splintered(fs));
    take(fs);
    fill_with(new_file(fs, "ballast"));
    assert_ok(remove_file(fs, "file"));
    test_volume_reopen(*state);
    fs = fs_in(state);
    drop(fs);
    assert_ok(remove_file(fs, "ballast"));
    assert_int_equal(space_of(fs).live, 0);
    assert_int_equal(space_of(fs).metadata, 1);
}

static void a_snapshot_reserves_for_the_truncation_of_an_open_transaction(void **state)
{
    struct fs *fs = fs_in(state);
    struct fs_file *file = make_splintered(fs);

    truncate_across_a_snapshot(fs, file);
}

/* Each page gives the file two rows that the snapshot must know it lacked. */
static uint64_t scatter(struct fs_file *file, uint64_t offset, uint64_t end)
{
    static const uint8_t bytes[PAGE] = {1};

    while (offset < end && fs_write(file, bytes, PAGE, offset, 0) == PAGE)
        offset += 2 * PAGE;
    return offset;
}

static void commit_a_volume_of_pages(struct fs *fs, uint64_t before_snapshot)
{
    struct fs_file *file = new_file(fs, "file");

    assert_ok(fs_begin(file, 0, NULL, NULL));

    uint64_t offset = scatter(file, 0, before_snapshot);

    take(fs);
    scatter(file, offset, FS_SIZE_MAX);
    assert_ok(fs_fsync(file));

    struct journal_space space = space_of(fs);

    assert_in_range(space.live + space.metadata, space.capacity * 9 / 10, space.capacity + 32);
    assert_true(space.reserved < space.capacity / 32);
    fs_file_close(file);
}

static void a_transaction_reserves_for_what_its_commit_saves(void **state)
{
    commit_a_volume_of_pages(fs_in(state), 0);
}

static void a_snapshot_reserves_for_what_is_swapped(void **state)
{
    commit_a_volume_of_pages(fs_in(state), 16 * MIB);
}

static void a_transaction_that_fits_the_cache_reserves_too(void **state)
{
    ((struct test_volume *)*state)->options.cache_size = 64 * MIB;
    test_volume_reopen(*state);
    commit_a_volume_of_pages(fs_in(state), 0);
}

static void temporary_files_leave_no_rows(void **state)
{
    struct fs *fs = fs_in(state);

    take(fs);
    for (int i = 0; i < 500; i++) {
        fs_file_close(new_file(fs, small_name(i)));
        if (i % 2)
            assert_ok(snapshot_create(fs, "between", NULL, NULL));
        assert_ok(remove_file(fs, small_name(i)));
        if (i % 2)
            assert_ok(snapshot_delete(fs, "between", false, NULL));
    }
    assert_int_equal(space_of(fs).metadata, 1);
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

#define space_test(function) cmocka_unit_test_setup_teardown(function, set_up, tear_down)
#define lasting_test(function)                                                                     \
    cmocka_unit_test_setup_teardown(function, set_up_for_lasting, tear_down)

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
        space_test(deleting_shared_files_stops_in_time_and_the_snapshot_still_goes),
        space_test(growing_shared_files_is_refused_at_the_call),
        space_test(refusals_save_no_rows),
        space_test(reading_leaves_the_room_for_deletes),
        space_test(a_refused_store_moves_no_time),
        space_test(a_full_volume_truncates_what_no_snapshot_shares),
        space_test(a_second_snapshot_reserves_for_an_open_truncation_too),
        space_test(a_truncation_is_refused_whole),
        space_test(a_deleted_file_waits_for_the_snapshot_to_go),
        space_test(a_snapshot_reserves_for_the_truncation_of_an_open_transaction),
        space_test(a_transaction_reserves_for_what_its_commit_saves),
        space_test(a_snapshot_reserves_for_what_is_swapped),
        space_test(a_transaction_that_fits_the_cache_reserves_too),
        space_test(temporary_files_leave_no_rows),
        space_test(a_snapshot_keeps_no_swapped_page),
        space_test(received_pages_never_pass_for_those_of_a_live_file),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
