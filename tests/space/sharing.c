#include "tests/space/sharing.h"

#include "fs/check/check.h"

int set_up(void **state)
{
    *state = test_volume_make(24 * MIB, &(struct fs_options){.cache_size = FS_CACHE_MIN});
    return 0;
}

struct journal_space space_of(struct fs *fs)
{
    struct journal_space space;

    assert_ok(fs_sync(fs));
    journal_get_space(fs_journal(fs), &space);
    return space;
}

int tear_down(void **state)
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

struct fs *fs_in(void **state)
{
    return ((struct test_volume *)*state)->fs;
}

struct fs_file *new_file(struct fs *fs, const char *name)
{
    struct fs_file *file;

    assert_ok(
        fs_file_open(fs, test_create(fs, FS_ROOT_INO, name, S_IFREG | 0644), O_RDWR, 1, &file));
    return file;
}

int remove_file(struct fs *fs, const char *name)
{
    struct stat attr;

    assert_ok(fs_lookup(fs, FS_ROOT_INO, name, &attr));

    int rc = fs_unlink(fs, FS_ROOT_INO, name);

    fs_forget(fs, attr.st_ino);
    return rc;
}

uint64_t pour(struct fs_file *file, uint64_t size, uint8_t byte)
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

void fill_with(struct fs_file *ballast)
{
    pour(ballast, UINT64_MAX, 0xba);
    fs_file_close(ballast);
}

void assert_holds(struct fs_file *file, uint64_t from, uint64_t end, uint8_t byte)
{
    uint8_t expected[PAGE];
    uint8_t found[PAGE];

    memset(expected, byte, sizeof(expected));
    for (uint64_t offset = from; offset < end; offset += PAGE) {
        assert_int_equal(fs_read(file, found, PAGE, offset), PAGE);
        assert_memory_equal(found, expected, PAGE);
    }
}

void assert_snapshot_holds(struct fs *fs, const char *name, uint64_t size, uint8_t byte)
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

void take(struct fs *fs)
{
    assert_ok(snapshot_create(fs, "s", NULL, NULL));
}

void drop(struct fs *fs)
{
    assert_ok(snapshot_delete(fs, "s", false, NULL));
}

int set_up_for_lasting(void **state)
{
    *state = test_volume_make(48 * MIB, &(struct fs_options){.cache_size = 64 * MIB});
    return 0;
}
