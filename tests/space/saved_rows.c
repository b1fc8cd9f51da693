/* The space promise, for the rows that a snapshot saves. */
#include "tests/space/sharing.h"

#include <stdio.h>

#define SMALL_FILES_MAX 100000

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

int main(void)
{
    const struct CMUnitTest tests[] = {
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
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
