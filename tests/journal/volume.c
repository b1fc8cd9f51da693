/* Making, naming and locking volumes. */
#include "tests/journal/fixture.h"

#include "journal/core/space.h"
#include "journal/disk/volume.h"

#include <fcntl.h>
#include <stdio.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

static const struct journal_layout smallest = {.size = JOURNAL_MIN_SIZE};

static void use_path(struct fixture *fixture, const char *name)
{
    kill_volume(fixture);
    snprintf(fixture->path, sizeof(fixture->path), "%s/%s", fixture->directory, name);
}

static void assert_error(const struct fixture *fixture, int rc, int expected, const char *words)
{
    assert_int_equal(rc, expected);
    if (!strstr(fixture->error.text, words))
        fail_msg("\"%s\" lacks \"%s\"", fixture->error.text, words);
}

static int format(struct fixture *fixture, struct journal_layout layout)
{
    return journal_format(fixture->path, &layout, &fixture->error);
}

static void make_file(struct fixture *fixture, const char *name)
{
    assert_ok(close(creat(file_path(fixture, name), 0600)));
}

static void format_keeps_what_it_is_given(void **state)
{
    struct fixture *fixture = *state;
    const uint8_t uuid[16] = {1, 2, 3};
    struct journal_info info;

    use_path(fixture, "a b,c/");
    assert_ok(format(
        fixture, (struct journal_layout){.size = 20 * MIB + 1, .label = "label", .uuid = uuid}));
    assert_ok(try_open(fixture));
    info = info_of(fixture);
    assert_string_equal(info.label, "label");
    assert_memory_equal(info.uuid, uuid, sizeof(uuid));
    assert_int_equal(info.size, 20 * MIB);
    assert_true(info.was_clean);
    crash(fixture);
    assert_false(info_of(fixture).was_clean);
    reopen(fixture);
    assert_true(info_of(fixture).was_clean);
}

static void format_overwrites_nothing_without_force(void **state)
{
    struct fixture *fixture = *state;
    struct journal_layout forced = {.size = JOURNAL_MIN_SIZE, .force = true};

    store_row(fixture, 1, 1, 8);
    assert_error(fixture, format(fixture, forced), -EBUSY, "in use");
    close_volume(fixture);
    assert_error(fixture, format(fixture, smallest), -EEXIST, "already a volume");
    forced.size = UINT64_C(100) << 40;
    assert_int_equal(format(fixture, forced), -ENOSPC);
    assert_ok(try_open(fixture));
    assert_row(fixture, 1, 1, 8);

    use_path(fixture, "busy");
    assert_ok(mkdir(fixture->path, 0700));
    make_file(fixture, "notes");
    assert_error(fixture, format(fixture, smallest), -ENOTEMPTY, "not empty");
    reformat(fixture, JOURNAL_MIN_SIZE);
    assert_ok(access(file_path(fixture, "notes"), F_OK));
}

static void a_failed_format_leaves_nothing(void **state)
{
    struct fixture *fixture = *state;
    const char *label = "0123456789012345678901234567890123456789012345678901234567890123";
    const struct {
        struct journal_layout layout;
        int code;
    } cases[] = {
        {{.size = JOURNAL_MIN_SIZE - 1}, -EINVAL},
        {{.size = UINT64_MAX}, -EFBIG},
        {{.size = UINT64_C(100) << 40}, -ENOSPC},
        {{.size = JOURNAL_MIN_SIZE, .label = label}, -EINVAL},
        {{.log_device = fixture->directory}, -ENOTBLK},
    };

    use_path(fixture, "new");
    for (size_t i = 0; i < ARRAY_COUNT(cases); i++) {
        assert_int_equal(format(fixture, cases[i].layout), cases[i].code);
        assert_int_equal(access(fixture->path, F_OK), -1);
    }
}

static void open_says_what_it_found(void **state)
{
    struct fixture *fixture = *state;

    use_path(fixture, "other");
    assert_error(fixture, try_open(fixture), -ENOENT, "no such volume");
    assert_ok(mkdir(fixture->path, 0700));
    assert_error(fixture, try_open(fixture), -EMEDIUMTYPE, "not a pagerfs volume");
    make_file(fixture, "log");
    assert_error(fixture, try_open(fixture), -EMEDIUMTYPE, "not a pagerfs volume");
    assert_ok(truncate(file_path(fixture, "log"), MIB));
    assert_error(fixture, try_open(fixture), -EMEDIUMTYPE, "not a pagerfs volume");
    use_path(fixture, "other/log");
    assert_error(fixture, try_open(fixture), -ENOTDIR, "not a pagerfs volume");
}

static int open_as(struct fixture *fixture, uint32_t version, uint64_t compatible,
                   uint64_t incompatible)
{
    struct volume volume;

    reformat(fixture, JOURNAL_MIN_SIZE);
    close_volume(fixture);
    assert_ok(volume_open(&volume, fixture->path, &fixture->options, NULL));
    volume.super.version = version;
    volume.super.compatible = compatible;
    volume.super.incompatible = incompatible;
    assert_ok(volume_write_superblocks(&volume.device, &volume.super));
    volume_close(&volume);
    return try_open(fixture);
}

static void newer_formats_are_refused(void **state)
{
    struct fixture *fixture = *state;

    assert_error(fixture, open_as(fixture, FORMAT_VERSION + 1, 0, 0), -EPROTONOSUPPORT, "newer");
    assert_error(fixture, open_as(fixture, FORMAT_VERSION, 0, 4), -EPROTONOSUPPORT, "newer");
    assert_ok(open_as(fixture, FORMAT_VERSION, 4, 0));
    assert_ok(journal_grow(fixture->journal, 17 * MIB, NULL));
    reopen(fixture);
    assert_int_equal(info_of(fixture).compatible, 4);
}

static void some_unknown_features_allow_reading(void **state)
{
    struct fixture *fixture = *state;
    struct volume volume;

    store_row(fixture, 1, 1, 10);
    close_volume(fixture);
    assert_ok(volume_open(&volume, fixture->path, &fixture->options, NULL));
    volume.super.read_only_compatible = 8;
    assert_ok(volume_write_superblocks(&volume.device, &volume.super));
    volume_close(&volume);
    assert_error(fixture, try_open(fixture), -EPROTONOSUPPORT, "read-only");
    fixture->options.read_only = true;
    assert_ok(try_open(fixture));
    assert_row(fixture, 1, 1, 10);
}

static void a_feature_outlasts_growth_and_a_crash(void **state)
{
    struct fixture *fixture = *state;

    assert_false(journal_has_feature(fixture->journal, JOURNAL_FEATURE_INODE_FLAGS));
    assert_ok(journal_use_feature(fixture->journal, JOURNAL_FEATURE_INODE_FLAGS));
    assert_ok(journal_grow(fixture->journal, info_of(fixture).size + MIB, NULL));
    crash(fixture);
    assert_true(journal_has_feature(fixture->journal, JOURNAL_FEATURE_INODE_FLAGS));
    assert_int_equal(info_of(fixture).incompatible, 1);
}

static void only_readers_share_a_volume(void **state)
{
    struct fixture *fixture = *state;
    struct journal_options reading = {.read_only = true};
    struct journal *second;

    assert_error(fixture, journal_open(fixture->path, &reading, &second, &fixture->error), -EBUSY,
                 "in use");
    assert_int_equal(journal_wait_unlocked(fixture->path, 1), -ETIMEDOUT);
    fixture->options.read_only = true;
    reopen(fixture);
    assert_ok(journal_wait_unlocked(fixture->path, 1));
    assert_ok(journal_open(fixture->path, &reading, &second, NULL));
    assert_ok(journal_close(second));
    assert_int_equal(journal_open(fixture->path, &(struct journal_options){0}, &second, NULL),
                     -EBUSY);
}

static bool is_cached(int fd, off_t offset)
{
    void *page = mmap(NULL, PAGE, PROT_READ, MAP_SHARED, fd, offset);
    unsigned char resident;

    assert_true(page != MAP_FAILED);
    assert_ok(mincore(page, PAGE, &resident));
    munmap(page, PAGE);
    return resident & 1;
}

static void an_open_trusts_nothing_in_the_hosts_cache(void **state)
{
    struct fixture *fixture = *state;
    int fd = open(file_path(fixture, "log"), O_RDONLY);
    off_t offset = JOURNAL_MIN_SIZE / 2;
    char byte;

    close_volume(fixture);
    assert_ok(posix_fadvise(fd, 0, 0, POSIX_FADV_RANDOM)); /* no read-ahead in flight */
    assert_int_equal(pread(fd, &byte, 1, offset), 1);
    assert_ok(try_open(fixture));

    /* A host that is all memory has no other copy, and drops nothing for anyone. */
    bool survived_the_open = is_cached(fd, offset);

    assert_ok(posix_fadvise(fd, 0, 0, POSIX_FADV_DONTNEED));
    assert_int_equal(survived_the_open, is_cached(fd, offset));
    close(fd);
}

static void four_gibibytes_offer_86_percent(void **state)
{
    struct superblock super = {.segment_blocks = 1024, .blocks = 4 * GIB / PAGE};
    struct space space = {.lock = PTHREAD_MUTEX_INITIALIZER};

    (void)state;
    space_resize(&space, &super);
    assert_true(space.capacity >= super.blocks * 86 / 100);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        JOURNAL_TEST(format_keeps_what_it_is_given),
        JOURNAL_TEST(format_overwrites_nothing_without_force),
        JOURNAL_TEST(a_failed_format_leaves_nothing),
        JOURNAL_TEST(open_says_what_it_found),
        JOURNAL_TEST(newer_formats_are_refused),
        JOURNAL_TEST(some_unknown_features_allow_reading),
        JOURNAL_TEST(a_feature_outlasts_growth_and_a_crash),
        JOURNAL_TEST(only_readers_share_a_volume),
        JOURNAL_TEST(an_open_trusts_nothing_in_the_hosts_cache),
        cmocka_unit_test(four_gibibytes_offer_86_percent),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
