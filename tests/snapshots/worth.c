/* A snapshot's worth, against what deleting it really frees. */
#include "fs/snapshot/worth.h"
#include "fs/snapshot/snapshot.h"
#include "fs/transfer/transfer.h"
#include "journal/inspect.h"
#include "tests/support/volume.h"

#include <fcntl.h>
#include <stdio.h>

#define PAGE FS_PAGE_SIZE
#define FILES 200
#define SNAPSHOTS 6
#define FEWEST_DROPS 2048

static const struct fs_options manual = {.journal = {.manual = true}};

static struct fs_file *open_file(struct fs *fs, unsigned number)
{
    struct fs_file *file;
    struct stat attr;
    char name[16];

    snprintf(name, sizeof(name), "%u", number);
    if (fs_lookup(fs, FS_ROOT_INO, name, &attr) != 0)
        attr.st_ino = test_create(fs, FS_ROOT_INO, name, S_IFREG | 0644);
    assert_ok(fs_file_open(fs, attr.st_ino, O_RDWR, 1, &file));
    return file;
}

static void remove_file(struct fs *fs, unsigned number)
{
    struct stat attr;
    char name[16];

    snprintf(name, sizeof(name), "%u", number);
    if (fs_lookup(fs, FS_ROOT_INO, name, &attr) != 0)
        return;
    assert_ok(fs_unlink(fs, FS_ROOT_INO, name));
    fs_forget(fs, attr.st_ino);
}

/* Of every four files, one is tiny and one is compressed. */
static void write_some(struct fs *fs, struct fs_file *file, unsigned number, uint64_t *random)
{
    static uint8_t bytes[24 * PAGE];
    bool tiny = number % 4 == 0;
    size_t length = 1 + random_below(random, tiny ? JOURNAL_TINY_MAX : sizeof(bytes));

    random_fill(random, bytes, length);
    if (number % 4 == 1) {
        assert_ok(fs_change_flags(fs, fs_file_ino(file), FS_COMPRESS, 0));
        memset(bytes, 'z', length * 3 / 4);
    }
    assert_int_equal(fs_write(file, bytes, length, tiny ? 0 : random_below(random, 16 * PAGE), 0),
                     length);
}

static void change_one(struct fs *fs, uint64_t *random)
{
    unsigned number = (unsigned)random_below(random, FILES);
    struct fs_file *file = open_file(fs, number);
    struct fs_file *source = open_file(fs, (number + 4) % FILES);
    uint64_t choice = random_below(random, 8);
    uint8_t value[900];

    random_fill(random, value, sizeof(value));
    if (choice == 1)
        assert_ok(fs_truncate(file, random_below(random, 8 * PAGE)));
    else if (choice == 2)
        assert_true(fs_copy(source, 0, file, 0, 20 * PAGE) >= 0);
    else if (choice == 3)
        assert_ok(fs_setxattr(fs, fs_file_ino(file), "user.x", value, sizeof(value), 0));
    else
        write_some(fs, file, number, random);
    fs_file_close(source);
    fs_file_close(file);
    if (choice == 0)
        remove_file(fs, number);
}

static void change_many(struct fs *fs, uint64_t *random)
{
    for (unsigned i = 0; i < FILES; i++)
        change_one(fs, random);
    assert_ok(fs_sync(fs));
}

static const char *name_of(unsigned number)
{
    static const char *const names[SNAPSHOTS] = {"a", "b", "c", "d", "e", "f"};

    return names[number];
}

static void make_history(struct fs *fs, uint64_t *random)
{
    for (unsigned i = 0; i < SNAPSHOTS; i++) {
        change_many(fs, random);
        assert_ok(snapshot_create(fs, name_of(i), NULL, NULL));
    }
    change_many(fs, random);
}

static uint64_t bytes_in_use(struct fs *fs)
{
    struct journal_space space;

    assert_ok(fs_statfs(fs, &(struct statvfs){}));
    journal_get_space(fs_journal(fs), &space);
    return (space.live + space.metadata) * PAGE;
}

/* The volume counts its rows in whole pages, and a worth rounds each up to a byte. Returns that. */
static uint64_t delete_and_compare(struct fs *fs, const char *name)
{
    uint64_t before = bytes_in_use(fs);
    struct snapshot snapshot;
    uint64_t worth;
    uint64_t in_passes;

    assert_ok(snapshot_find(fs, name, &snapshot, NULL));
    assert_ok(snapshot_worth(fs_history(fs), &snapshot, WORTH_DROPS_MAX, &worth));
    assert_ok(snapshot_worth(fs_history(fs), &snapshot, FEWEST_DROPS, &in_passes));
    assert_int_equal(in_passes, worth);
    assert_ok(snapshot_delete(fs, name, false, NULL));

    uint64_t slack = 2 * PAGE + worth / 2048;

    assert_in_range(before - bytes_in_use(fs) + slack, worth, worth + 2 * slack);
    return worth;
}

/* The newest, one between two others, the oldest, and at last the only one. */
static void delete_all(struct fs *fs)
{
    static const unsigned order[SNAPSHOTS] = {5, 2, 0, 4, 1, 3};

    for (unsigned i = 0; i < SNAPSHOTS; i++)
        assert_true(delete_and_compare(fs, name_of(order[i])) > 32 * PAGE);
}

static void of_the_live_line(void **)
{
    struct test_volume *volume = test_volume_make(128 * MIB, &manual);
    uint64_t random = test_setting("SEED", 1);

    make_history(volume->fs, &random);
    delete_all(volume->fs);
    test_volume_free(volume);
}

static int write_stream(void *context, const void *bytes, size_t length)
{
    return fwrite(bytes, 1, length, context) == length ? 0 : -EIO;
}

static ssize_t read_stream(void *context, void *buffer, size_t length)
{
    return (ssize_t)fread(buffer, 1, length, context);
}

static void of_a_received_line(void **)
{
    struct test_volume *origin = test_volume_make(128 * MIB, &manual);
    struct test_volume *copy = test_volume_make(128 * MIB, &manual);
    uint64_t random = test_setting("SEED", 2);

    make_history(origin->fs, &random);
    for (unsigned i = 0; i < SNAPSHOTS; i++) {
        FILE *stream = tmpfile();

        assert_non_null(stream);
        assert_ok(transfer_send(origin->fs, name_of(i), i ? name_of(i - 1) : NULL, write_stream,
                                stream, NULL));
        assert_ok(fseek(stream, 0, SEEK_SET));
        assert_ok(transfer_receive(copy->fs, read_stream, stream, NULL, NULL));
        fclose(stream);
    }
    delete_all(copy->fs);
    test_volume_free(copy);
    test_volume_free(origin);
}

/* Each chunk is split into many extents, which two files share: no one of them frees anything. */
static void of_more_shared_extents_than_the_table_holds(void **)
{
    const uint64_t pages = 3 * (uint64_t)FEWEST_DROPS;
    struct test_volume *volume = test_volume_make(128 * MIB, &manual);
    struct fs *fs = volume->fs;
    struct fs_file *first = open_file(fs, 1);
    struct fs_file *second = open_file(fs, 2);

    for (uint64_t page = 0; page < pages; page++)
        assert_int_equal(fs_write(first, "x", 1, (page + 1) * PAGE - 1, 0), 1);
    assert_ok(fs_sync(fs));
    for (uint64_t page = 0; page < pages; page++)
        assert_int_equal(fs_copy(first, page * PAGE, second, 2 * page * PAGE, PAGE), PAGE);
    fs_file_close(first);
    fs_file_close(second);
    assert_ok(snapshot_create(fs, "a", NULL, NULL));
    remove_file(fs, 1);
    remove_file(fs, 2);
    assert_true(delete_and_compare(fs, "a") > pages * PAGE);
    test_volume_free(volume);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(of_the_live_line),
        cmocka_unit_test(of_a_received_line),
        cmocka_unit_test(of_more_shared_extents_than_the_table_holds),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
